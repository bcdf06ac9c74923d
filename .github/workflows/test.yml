# The README's test command, run natively on the systems that .ci/ can only emulate or compile for.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.runner }}, Rust ${{ matrix.rust }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        runner:
          - ubuntu-24.04
          - ubuntu-24.04-arm
          - macos-15-intel
          - macos-15
          - windows-2025
          - windows-11-arm
        # The second is `rust-version` in Cargo.toml.
        rust: [stable, "1.88"]
    env:
      RUSTUP_TOOLCHAIN: ${{ matrix.rust }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install ${{ matrix.rust }} --profile minimal --no-self-update
      # The locked version, which loom uses, needs Rust 1.95.
      - run: cargo update generator --precise 0.8.11
        if: matrix.rust == '1.88'
      - run: cargo test --workspace --locked --no-fail-fast
