name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.11", flags: ""}
          - {python: "3.13", flags: ""}
          - {python: "3.13", flags: "--colab"}
          - {python: "3.12", flags: "--gpu"}
          - {python: "3.11", flags: "--cuda --small"}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - run: scripts/test ${{ matrix.flags }}
