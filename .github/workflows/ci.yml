name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    container: debian:12  # the tests use its PETSc 3.18, DOLFINx and FEniCS
    timeout-minutes: 60
    steps:
      - name: Install git, make and Python
        run: apt-get update && apt-get install -y --no-install-recommends bzip2 ca-certificates curl git make python3
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - name: Lint and test
        run: git config --global --add safe.directory '*' && bash .ci/run
