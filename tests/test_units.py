import pytest

from tnsp_gpu.units import format_bytes, parse_bytes


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        (4096, 4096),
        (2e9, 2_000_000_000),
        ("512", 512),
        ("512B", 512),
        ("8GB", 8_000_000_000),
        (" 8 g ", 8_000_000_000),
        ("4.1GB", 4_100_000_000),
        ("1.5GiB", 3 << 29),
        (".5kB", 500),
        ("1e9", 10**9),
        ("1e+09", 10**9),
        ("2EB", 2 * 10**18),
    ],
)
def test_parse(amount, expected):
    assert parse_bytes(amount) == expected


@pytest.mark.parametrize(
    "amount", ["", "GB", "8 gigs", "-1GB", "0", "1e999", 0, -5, float("nan"), float("inf"), True]
)
def test_what_is_no_amount_is_refused_with_an_example(amount):
    with pytest.raises(ValueError, match="8GB"):
        parse_bytes(amount)


@pytest.mark.parametrize(
    ("count", "text"),
    [
        (0, "0 B"),
        (999, "999 B"),
        (1234, "1.23 kB"),
        (999_600, "1 MB"),
        (8 << 30, "8.59 GB"),
        (3 * 10**400, "over 10^400 B"),
    ],
)
def test_format(count, text):
    assert format_bytes(count) == text
