name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Everything that a change must pass. In a container it is root, and can install the validators.
  everything:
    runs-on: ubuntu-latest
    container: python:3.11
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: .ci/run

  # The installed package, from a survey to its report, and then the fast tier of the tests.
  systems:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.12", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - name: Keep the line ends of the stored samples
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install ".[dev]"
      - name: Map the samples, with two worker processes
        run: |
          out="$RUNNER_TEMP/trees"
          canopy crowns sample_data/conifer.laz --image sample_data/conifer_cir.tif --metrics \
            --tiled --tile-size 60 --workers 2 -o "$out"
          canopy stands "$out"
          canopy report "$out"
      - run: python -m pytest --fast -n auto
