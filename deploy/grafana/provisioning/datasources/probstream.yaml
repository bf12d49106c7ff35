# Grafana runs whatever SQL its editors write. Beyond a trial, give it a user that can only SELECT.
apiVersion: 1
datasources:
  - name: probstream
    uid: probstream
    type: grafana-postgresql-datasource
    url: $PROBSTREAM_DB_HOST
    user: $PROBSTREAM_DB_USER
    secureJsonData:
      password: $PROBSTREAM_DB_PASSWORD
    jsonData:
      database: $PROBSTREAM_DB_NAME
      sslmode: $PROBSTREAM_DB_SSLMODE
