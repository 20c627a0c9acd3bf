"""The NumPy mirrors of the kernels' structs are checked field by field."""

from dataclasses import replace

import numpy as np
import pytest

from ep_service.kernels import layout
from ep_service.kernels.cpu import CpuBackend
from ep_service.selftest import Problem

PROBLEM = Problem(seeds=1, anchors=1, segments=4)
FIELDS = PROBLEM.tables.constants.dtype.descr
# All but the last keep the struct's size.
MISTAKES = {
    "swapped": ([FIELDS[1], FIELDS[0], *FIELDS[2:]], "max_w, step"),
    "renamed": ([("stride", "f4", (3,)), *FIELDS[1:]], "step, stride"),
    "retyped": ([("step", "i4", (3,)), *FIELDS[1:]], "step"),
    "split": ([*FIELDS[:-1], ("root_width", "f4", (2,)), ("more", "f4")], "more, root_width"),
    "longer": ([*FIELDS, ("more", "f4")], "more"),
}


@pytest.mark.parametrize(("fields", "named"), MISTAKES.values(), ids=MISTAKES)
def test_a_mirror_that_differs_is_refused_by_name(fields, named):
    tables = replace(PROBLEM.tables, constants=np.zeros(1, fields))
    with pytest.raises(layout.LayoutError, match=f"Constants differs from Python's in {named};"):
        CpuBackend().prune(tables, PROBLEM.table(CpuBackend()), PROBLEM.trees)


def test_rules_for_another_number_of_terms_are_refused():
    with pytest.raises(layout.LayoutError, match="struct Rule"):
        CpuBackend().geometry(replace(PROBLEM.tables, geometry="polynomial6"))


def test_a_geometry_that_is_not_compiled_says_where_to_add_it():
    with pytest.raises(layout.LayoutError, match=r"no geometry 'polynomial9'; add it to .*geometries\.h"):
        CpuBackend().geometry(replace(PROBLEM.tables, geometry="polynomial9"))
