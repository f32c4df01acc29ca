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
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4

      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: pyproject.toml

      # GitHub never updates a saved cache. A new key for each run keeps what a new Numba or processor has added.
      - name: Keep the compiled controllers
        uses: actions/cache@v4
        with:
          path: ${{ runner.temp }}/numba
          key: numba-${{ runner.os }}-${{ hashFiles('control_core/**/*.py') }}-${{ github.run_id }}
          restore-keys: numba-${{ runner.os }}-${{ hashFiles('control_core/**/*.py') }}-

      - name: Run the README's test command
        shell: bash
        env:
          NUMBA_CACHE_DIR: ${{ runner.temp }}/numba
        run: |
          test_command=$(grep -m1 -F '.venv/bin/pytest' README.md)
          if [ "$RUNNER_OS" = Windows ]; then
            # The README's py would choose the runner's newest Python, and not the one that was set up above.
            test_command=${test_command/python3/python}
            test_command=${test_command//.venv\/bin/.venv/Scripts}
          fi
          bash -c "$test_command"
