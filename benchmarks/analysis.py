"""Bifurcation diagrams, maps and the gallery, as whole commands with their figures."""

from collections.abc import Iterator

from benchmarks.measuring import Row, python


def rows() -> Iterator[Row]:
    diagram = ("-m", "patchpop", "bifurcate", "plankton", "--vary", "K=1:10", "--out", "x.png")
    seconds, _ = python(*diagram)
    yield Row("`bifurcate plankton --vary K=1:10`", f"{seconds:.1f} s")
    seconds, _ = python(*diagram, "--vary", "epsilon=0.01:100")
    yield Row("The same with `--vary epsilon=0.01:100`", f"{seconds:.1f} s")
    seconds, megabytes = python("-m", "patchpop", "reproduce", "--seed", "1", cold=True)
    yield Row("`reproduce`", f"{seconds:.0f} s, {megabytes:.0f} MB")
