name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        rust: ["1.95", stable]
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install ${{ matrix.rust }} --profile default && rustup default ${{ matrix.rust }}
      # Installs the system's tools, and calls `cargo xtask lint` and `cargo xtask test`.
      - run: bash .ci/run
      - run: cargo xtask features

  # The tests that `cargo xtask cross` runs under emulators, on the real systems.
  systems:
    strategy:
      fail-fast: false
      matrix:
        runner: [windows-latest, macos-latest, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      - run: cargo clippy --locked --workspace --exclude xtask --tests -- -D warnings
      - run: cargo test --locked --workspace --exclude xtask --tests --no-fail-fast

  dist:
    if: startsWith(github.ref, 'refs/tags/')
    needs: [check, systems]
    runs-on: ubuntu-latest
    container:
      # Debian 12 decides how old a glibc the archives run on.
      image: rust:1.95-bookworm
      # Wine is given a network namespace of its own.
      options: --cap-add SYS_ADMIN --cap-add NET_ADMIN
    steps:
      - uses: actions/checkout@v4
      - run: cargo xtask dist --twice
      - run: cargo xtask dist --target windows
      - run: cargo xtask dist --target arm
      - uses: actions/upload-artifact@v4
        with:
          name: drivelift
          path: target/dist/
