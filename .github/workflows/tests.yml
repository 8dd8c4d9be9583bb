name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # The test command installs system packages only when it runs as root.
      - name: Install the window's libraries
        if: runner.os == 'Linux'
        working-directory: scripts
        run: sudo python3 -B -c "import environment as e; e.install_system_packages(e.TEST_PACKAGES)"
      - name: Test, lint and build the manual
        if: runner.os == 'Linux'
        run: bash .ci/run
      # The runner has no OpenGL that napari can draw with, and no g++ for the CUDA kernels.
      - name: Test without the window
        if: runner.os == 'Windows'
        run: python scripts/check.py --ignore tests/app/gui -k "not cuda"
