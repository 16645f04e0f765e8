"""Files of the Fortran TNSPackage: its own samples where they are at hand, and ours."""

import re
from itertools import product

import numpy as np
import pytest
from support.published import FOLDER
from support.tensors import ALL_KINDS, assert_holds, random_array, traced_peak

import tnsp_gpu as tn
from tnsp_gpu import classic

SAMPLES = FOLDER.with_name("fortran_tensors")
needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason="TNSP_REFERENCE_DATA has no fortran_tensors folder"
)
TYPES = [dtype for dtype in ALL_KINDS if dtype != "int64"]
SHAPE, NAMES = (2, 3, 4, 2), ("A.left", "A.right", "B1_2.up", "B1_2.phy")

MATRIX = """\
 ==================
 readable data
 -
 Static class Tensor,data type is:
 real(kind=8)
 The rank of the Tensor is
           2
 The number of  data of the Tensor is
           6
 The data of the Tensor is
   1.5  2.5  3.5  4.5  5.5  6.5
 ***   Dimension Data    ***
 sample_flag  T
 leng            2
           2           3
 nameflag            1
 index Name are
 M.row  M.column
 ***   END   ***
 ***END***
"""


def sample_values(dtype, rank):
    shape = SHAPE[:rank] or (1,)
    k = np.arange(1, np.prod(shape) + 1)
    real = np.where(k % 2, 1, -1) * (k + 0.25)
    by_kind = {"i": np.trunc(real), "f": real, "c": real + 0.5j * k, "b": k % 3 == 1}
    values = by_kind.get(np.dtype(dtype).kind, [f"s{n:02}" for n in k])
    return np.array(values).astype(dtype).reshape(shape, order="F")


def in_values(change):
    """A change to each line of values in a text."""
    return lambda text: re.sub(
        r"(?<=\n)( The data of.*\n)(.*)", lambda m: m[1] + change(m[2]), text
    )


def with_d_exponents(line):
    line = re.sub(r"(\d\.\d+)(?![\dE])", r"\1E+00", line)
    return re.sub(r"(?<=\d)E", "D", line)


wrapped = in_values(lambda line: re.sub(r"((?:\s+\S+){3})(?=\s+\S)", "\\1\n", line))
FORMS = {
    "as written": lambda text: text,
    "Windows": lambda text: text.replace("\n", "\r\n"),
    "wrapped": wrapped,
    "D exponents": in_values(with_d_exponents),
    "all three": lambda text: wrapped(in_values(with_d_exponents)(text)).replace("\n", "\r\n"),
}


@pytest.fixture
def read(tmp_path, device):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "in.txt").write_bytes(text.encode(encoding))
        return tn.read_tnsp(tmp_path / "in.txt", device=device)

    return from_text


@pytest.fixture
def written(tmp_path):
    def as_text(tensors):
        tn.write_tnsp(tmp_path / "out.txt", tensors)
        return (tmp_path / "out.txt").read_text()

    return as_text


@needs_samples
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", TYPES)
def test_regular_samples_are_read_and_written_back_byte_for_byte(dtype, form, read, written):
    for rank, naming in product(range(5), ("named", "unnamed")):
        text = (SAMPLES / f"{dtype}_rank{rank}_{naming}.txt").read_text()
        [tensor] = read(FORMS[form](text))
        legs = max(rank, 1)
        names = NAMES[:legs] if naming == "named" else [None] * legs
        assert_holds(tensor, sample_values(dtype, rank), names)
        assert written([tensor]) == text


@needs_samples
@pytest.mark.parametrize("form", FORMS)
def test_special_samples(form, read, written):
    def sample(name):
        text = (SAMPLES / f"special_{name}.txt").read_text()
        tensors = read(FORMS[form](text))
        assert written(tensors) == text.replace("Dynamic", "Static").replace("my title", "-")
        return tensors

    [fused], whole = sample("fused"), sample_values("float64", 4)
    np.testing.assert_array_equal(fused.numpy(), whole.reshape((2, 12, 2), order="F"))
    assert_holds(fused.split(1), whole, NAMES)
    assert_holds(*sample("partly_named"), sample_values("float64", 3), ("A.1", "A.right", "A.3"))
    assert [tensor.size for tensor in sample("empty")] == [0]
    assert_holds(*sample("title"), sample_values("float64", 2), [None, None])
    matrix, vector = sample("two_tensors")
    assert_holds(matrix, sample_values("float64", 2), [None, None])
    assert_holds(vector, sample_values("complex64", 1), [None])
    double = np.array([np.pi, -1e-20 / 3, 1e-9 / 3, 1e20 / 3, 0, -1e200])
    assert_holds(*sample("range_float64"), double, [None])
    [single] = sample("range_float32")
    assert single.dtype == np.float32
    np.testing.assert_allclose(
        single.numpy(), [np.pi, -1e-20 / 3, 1e-5 / 3, 1e10 / 3, 0, -1e30], 2e-7
    )


@needs_samples
def test_classic_writes_back_titles_and_modes_too(tmp_path):
    for name, title in (("title", "my title"), ("fused", "-"), ("range_float32", "-")):
        tensor, source = classic.Tensor(), SAMPLES / f"special_{name}.txt"
        tensor.read(source)
        if name == "range_float32":
            tensor.Dynamic()
        tensor.write(tmp_path / "out.txt", title)
        assert (tmp_path / "out.txt").read_text() == source.read_text()
    classic.Tensor(sample_values("float64", 2)).writedata(tmp_path / "out.txt")
    assert (tmp_path / "out.txt").read_text() == (SAMPLES / "other_writedata.txt").read_text()


@needs_samples
@pytest.mark.parametrize("name", ["other_printFile", "other_writedata"])
def test_output_for_people_is_refused(name):
    with pytest.raises(tn.TNSPFileError, match=r"line \d: .*not of print or writedata"):
        tn.read_tnsp(SAMPLES / f"{name}.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_an_element_keeps_its_indices(form, encoding, read, device):
    [tensor] = read(FORMS[form](MATRIX), encoding)
    assert tensor.device == device
    assert_holds(tensor, np.array([[1.5, 3.5, 5.5], [2.5, 4.5, 6.5]]), ("M.row", "M.column"))


def test_numbers_as_other_compilers_spell_them(read):
    [tensor] = read(MATRIX.replace("1.5  2.5  3.5  4.5  5.5  6.5", "1.d-2 .5+101 -2Q1 +3 NaN -Inf"))
    expected = [0.01, 0.5e101, -20, 3, np.nan, -np.inf]
    np.testing.assert_array_equal(tensor.numpy().ravel("F"), expected)


@pytest.mark.parametrize("dtype", TYPES)
def test_round_trip_is_exact(dtype, read, written, device):
    rng = np.random.default_rng(0)
    array = random_array(rng, (3, 1, 4, 5), dtype)
    if array.dtype.kind in "fc":
        array *= (10.0 ** rng.integers(-30, 30, array.shape)).astype(array.real.dtype)
    tensor = tn.Tensor(array, ("A.x", None, "left", "B.y"), device=device).permute(2, 0, 3, 1)
    first, second = read(written([tensor, classic.Tensor(tensor)]))
    for back in (first, second):
        assert back.names == tensor.names
        assert back.dtype.kind == "U" or back.dtype == dtype
        np.testing.assert_array_equal(back.numpy(), array.transpose(2, 0, 3, 1))


@pytest.mark.parametrize("order", "CF")
def test_fused_legs_survive_in_either_order(order, read, written):
    tensor = tn.random({"A.a": 2, "A.b": 3, "A.c": 4, "A.d": 2}, seed=0)
    fused = tensor.fuse(["A.a", "A.c"], "inner", order=order).fuse(["inner", "A.b"], "outer")
    [back] = read(written(fused))
    np.testing.assert_array_equal(back.numpy(), fused.numpy())
    assert back.to("cpu").split(0).allclose(tensor, 0)


def test_scalars_and_repeated_names(read, written):
    assert_holds(*read(written(tn.Tensor(2.5))), np.array([2.5]), [None])
    assert read(MATRIX.replace("M.column", "M.row"))[0].names == ("M.row", "M.row'")


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (tn.Tensor([2**40]), "32 bits"),
        (tn.Tensor(["two words"]), "without blanks"),
        (tn.Tensor([""]), "1 to 100 characters"),
        (tn.Tensor([1.0], "A." + "x" * 21), "1 to 20 characters"),
        (tn.Tensor([1.0], "A.a,b"), "commas"),
        (np.ones(2), "expected a tensor"),
    ],
)
def test_what_the_original_would_misread_is_not_written(tensor, message, tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("before")
    with pytest.raises((ValueError, TypeError), match=message):
        tn.write_tnsp(path, [tn.ones(2), tensor])
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(path.name, "before")]


def test_a_file_cut_anywhere_is_refused_with_its_line(read, written):
    tensor = tn.random({"A.a": 2, "A.b": 1, "A.c": 2}, dtype="complex64", seed=0)
    text = written(tensor.fuse(["A.a", "A.b"], "ab")).rstrip("* \n")
    for length in range(len(text), -1, -5):
        with pytest.raises(tn.TNSPFileError) as caught:
            read(text[:length])
        line = int(re.search(r"in\.txt, line (\d+): ", str(caught.value))[1])
        assert 0 <= text.count("\n", 0, length) + 1 - line <= 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  6.5", "", "line 11: there should be 6 values, but there are 5"),
        ("  6.5", " 6.5\n 7.5", "line 12: there should be 6 values, but '7.5' follows"),
        ("  6.5", " 2*6.5", "line 11: expected a number"),
        ("2.5", "2,5", "line 11: expected a number"),
        ("2.5", "2.5, , 1", "line 11: "),
        ("2.5", "1_0", "line 11: expected a number"),
        ("2.5", "1e999", "line 11: expected a number within the range"),
        ("2.5", "*****", "line 11: expected a number"),
        ("is\n           2", "is\n 3", r"line 7: the rank is 3, but the shape below is \(2, 3\)"),
        ("2           3", "2 4", "line 9: 6 values do not fill"),
        ("2           3", "-2 -3", "line 15: leg sizes are at least 1"),
        ("leng            2", "leng 3", "line 15: there should be 3 leg sizes"),
        ("M.row  ", "", "line 18: there should be 2 names"),
        ("real(kind=8)", "quad", "line 5: expected one of the types"),
        ("real(kind=8)", "integer", "line 11: expected an integer"),
        ("real(kind=8)", "complex(kind=8)", "line 12: expected the caption of the imaginary"),
        ("nameflag            1", "nameflag 2", "line 16: the legs have integer names"),
        (" ***END***\n", " ***END***\n more", "line 21: expected the row of ="),
    ],
)
def test_contradictions_are_refused_with_their_line(old, new, message, read):
    with pytest.raises(tn.TNSPFileError, match=message):
        read(MATRIX.replace(old, new))


@pytest.mark.parametrize("count", [10**8, 10**17])
def test_nothing_is_allocated_on_the_word_of_the_header(count, read):
    text = MATRIX.replace("           6\n", f"{count}\n").replace(
        "2           3", f"{count // 10} 10"
    )

    def refused():
        with pytest.raises(tn.TNSPFileError, match=f"line 11: there should be {count} values"):
            read(text)

    assert traced_peak(refused)[1] < 1e6


def test_one_long_string_cannot_widen_all_the_others(read):
    text = MATRIX.replace("real(kind=8)", "character")
    assert read(text.replace("2.5", "x" * 100))[0].numpy()[1, 0] == "x" * 100
    with pytest.raises(tn.TNSPFileError, match="line 11: expected a string of at most 100"):
        read(text.replace("2.5", "x" * 101))
