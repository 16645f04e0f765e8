from math import prod
from types import SimpleNamespace

import numpy as np
import pytest
from support.tensors import assert_close, random_array, shuffled

from tnsp_gpu.backend import ContractionSpec, Operand
from tnsp_gpu.backend.gemm import plan_gemm


def plan_for(formula, left, right):
    first, second, output = formula.replace("->", ",").split(",")
    letters = list(dict.fromkeys(first + second))

    def operand(word, array):
        strides = tuple(stride // array.itemsize for stride in array.strides)
        return Operand(tuple(map(letters.index, word)), array.shape, strides)

    modes = tuple(map(letters.index, output))
    return plan_gemm(
        ContractionSpec(operand(first, left), operand(second, right), modes, left.dtype)
    )


def random_cases(count, choices, make):
    rng = np.random.default_rng(0)
    for _ in range(count):
        roles = {letter: rng.choice(list("llrrssb")) for letter in "abcdefg"[: rng.integers(8)]}
        sizes = {letter: int(rng.choice(choices)) for letter in roles}
        words = [
            "".join(shuffled(rng, [letter for letter in roles if roles[letter] in allowed]))
            for allowed in ("lsb", "rsb", "lrb")
        ]
        left, right = (make(rng, [sizes[letter] for letter in word]) for word in words[:2])
        yield "{},{}->{}".format(*words), left, right


def test_following_the_plan_gives_einsum_and_copies_only_where_it_says():
    for formula, left, right in random_cases(300, [1, 2, 3, 6], random_array):
        plan = plan_for(formula, left, right)
        operands = (right, left) if plan.swapped else (left, right)
        first, second = (
            array.transpose(layout.axes).reshape(layout.shape, copy=layout.copied)
            for array, layout in zip(operands, (plan.left, plan.right), strict=True)
        )
        product = first @ second
        assert product.shape == plan.product_shape
        result = product.sum(plan.summed_axes).reshape(plan.result_shape)
        assert_close(result.transpose(plan.result_axes), np.einsum(formula, left, right))


def layout_only(_, shape):
    """What the planner reads of an array in C order, without the memory."""
    strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return SimpleNamespace(shape=tuple(shape), strides=strides, itemsize=1, dtype=np.dtype("i1"))


def test_scratch_is_at_most_a_copy_of_each_operand():
    for formula, left, right in random_cases(1500, [2, 4, 16, 64], layout_only):
        plan = plan_for(formula, left, right)
        scratch = sum(prod(side.shape) for side in (plan.left, plan.right) if side.copied)
        scratch += prod(plan.product_shape) if plan.summed_axes else 0
        assert scratch <= prod(left.shape) + prod(right.shape), formula


@pytest.mark.parametrize(
    "formula",
    ["ab,bc->ac", "ba,cb->ca", "abc,bcd->ad", "abc,bd->adc", "xab,xbc->xac", "axb,bxc->xac"],
)
def test_what_gemm_can_read_in_place_is_not_copied(formula):
    left, right = (np.empty((64,) * len(word)) for word in formula.split("->")[0].split(","))
    plan = plan_for(formula, left, right)
    assert not plan.left.copied
    assert not plan.right.copied


def test_a_copy_is_preferred_to_a_swarm_of_tiny_products():
    plan = plan_for("abcdefghijkl,bdfhjlm->acegikm", np.empty((3,) * 12), np.empty((3,) * 7))
    assert plan.left.copied
    assert plan.product_shape == (3**6, 3)
