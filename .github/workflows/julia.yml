name: Julia engine

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # a new release of Julia or of a package can break what has not changed

permissions:
  contents: read

jobs:
  julia:
    name: Julia ${{ matrix.julia }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        julia: ["1.10", "1"]
    steps:
      - uses: actions/checkout@v4
      - uses: julia-actions/setup-julia@v2
        with:
          version: ${{ matrix.julia }}
      - run: julia --project=julia --threads=2 -e 'using Pkg; Pkg.test()'

  python:
    name: From Python, as a user installs it
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ".[julia,test]"
      # Fails if Julia does not start, where the tests would only skip.
      - run: python -c "from gridstep_bridge import runtime; runtime.call('load_extension')"
      - run: python -m pytest -m "" -k julia
