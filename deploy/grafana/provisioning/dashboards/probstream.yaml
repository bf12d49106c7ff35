apiVersion: 1
providers:
  - name: probstream
    type: file
    options:
      path: /etc/grafana/dashboards
