import pytest

from tnsp_gpu.spelling import choose, find

OPTIONS = ("simple_update", "measure", "Sz")


@pytest.mark.parametrize("word", ["simple_update", "Simple-Update", " simple  update "])
def test_case_and_separators_do_not_matter(word):
    assert choose(word, iter(OPTIONS), "method") == "simple_update"


@pytest.mark.parametrize("word", ["Néel", "NE\u0301EL", "ｎｅｅｌ", "ne\u00adel"])
def test_accents_and_invisible_marks_do_not_matter(word):
    assert find(word, ("up", "neel")) == "neel"


def test_another_programs_name_is_suggested_but_not_assumed():
    with pytest.raises(ValueError, match="did you mean 'periodic'"):
        choose("PBC", ("open", "periodic"), "boundary")


def test_the_exact_spelling_wins():
    assert [find(word, ("J", "j")) for word in "Jj"] == ["J", "j"]


def test_nearest_option_is_suggested():
    with pytest.raises(ValueError, match=r"unknown method 'mesure'; did you mean 'measure'\?"):
        choose("mesure", OPTIONS, "method")


@pytest.mark.parametrize("word", ["", "qqqq", 3, None])
def test_without_a_near_option_all_are_listed(word):
    assert find(word, OPTIONS) is None
    with pytest.raises(ValueError, match=r"\. The choices are simple_update, measure, Sz$"):
        choose(word, OPTIONS, "method")
