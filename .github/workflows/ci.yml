name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    # .ci/run installs Debian's packages; Ubuntu's chromium is only a wrapper for a snap.
    container:
      image: debian:12
      # --init reaps the servers that the tests kill. Chromium and PostgreSQL need the memory.
      options: --init --shm-size=2g
    env:
      LANG: C.UTF-8
    timeout-minutes: 120
    steps:
      - name: Install Python and Git
        run: |
          apt-get update -qq
          DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes ca-certificates git python3
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: .ci/run
