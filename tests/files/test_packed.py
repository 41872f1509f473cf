"""Text is read as a stream, so that a small packed file cannot fill the memory."""

import bz2
import gzip
import lzma
import random
import tracemalloc
import zlib

import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import formats, read_table

ROWS = b"1,some text\n" * 2**16


@pytest.fixture
def refusal(tmp_path):
    """The message for a file of this content, which must come before 4 MB are held."""

    def refusal(name, content):
        (tmp_path / name).write_bytes(content)
        tracemalloc.start()
        try:
            with pytest.raises(InputError) as caught:
                read_table(tmp_path / name)
            assert tracemalloc.get_traced_memory()[1] < 4e6 + 9e6 * name.endswith("xz")
        finally:
            tracemalloc.stop()
        return str(caught.value)

    return refusal


@pytest.mark.parametrize(("name", "module"), [("d.csv.gz", gzip), ("d.jsonl.xz", lzma)])
def test_joined_files_over_the_limit_are_known_by_their_recorded_sizes(refusal, name, module):
    content = module.compress(ROWS) * (2**32 // len(ROWS) + 1)
    assert "size that it records" in refusal(name, content)


@pytest.mark.parametrize("name", ["d.csv.gz", "d.rds"])
def test_a_size_that_gzip_records_modulo_4_gib(refusal, name):
    packer = zlib.compressobj(wbits=-15)
    block = packer.compress(ROWS) + packer.flush(zlib.Z_FULL_FLUSH)
    count = 2**32 // len(ROWS) + 1
    size = (count * len(ROWS) - 2**32).to_bytes(4, "little")
    content = gzip.compress(b"")[:10] + block * count + packer.flush() + b"crc!" + size
    assert "size that it records" in refusal(name, content)


def test_bzip2_records_no_size_and_is_counted(refusal, monkeypatch):
    monkeypatch.setitem(formats.LIMITS, "bytes", 10**7)
    assert "limit of 10,000,000 bytes" in refusal("d.csv.bz2", bz2.compress(ROWS) * 13)


@pytest.mark.parametrize("cell", [b"aaaa", b'"a,a', b"a,a,"])
def test_an_endless_line_is_refused_before_it_is_held(refusal, monkeypatch, cell):
    monkeypatch.setitem(formats.LIMITS, "characters in a cell", 10_000)
    content = gzip.compress(b"y,p\n1," + cell + cell.replace(b'"', b"a") * 2**22)
    assert "limit" in refusal("d.csv.gz", content)


@pytest.mark.parametrize(("module", "padding"), [(gzip, 0), (gzip, 512), (lzma, 0), (bz2, 0)])
def test_joined_and_padded_files_at_the_limit_are_read(tmp_path, monkeypatch, module, padding):
    parts = [b"x\n", b"", b"1\n" * 5000, b"2\n"]
    monkeypatch.setitem(formats.LIMITS, "bytes", sum(map(len, parts)))
    (tmp_path / "d.csv.gz").write_bytes(b"".join(map(module.compress, parts)) + bytes(padding))
    assert read_table(tmp_path / "d.csv.gz")["x"].sum() == 5002


@pytest.mark.parametrize("module", [gzip, lzma, bz2])
def test_a_damaged_later_part_is_not_dropped(refusal, module):
    content = module.compress(b"x\n1\n") + b"?" + module.compress(b"2\n")[1:]
    assert "damaged" in refusal("d.csv.xz", content)


def test_a_large_file_with_the_mark_of_a_member_inside_it_is_read(tmp_path):
    """Stored blocks hold the text as it is. The file is large enough to unpack past 4 GiB."""
    noise = random.Random(0)
    rows = [b"\x1f\x8b\x08\x01" + noise.randbytes(5000).hex().encode() for _ in range(250)]
    parts = [b"x\n" + b"a\n".join(rows) + b"\n", b"a\n".join(rows)]
    (tmp_path / "d.csv.gz").write_bytes(b"".join(gzip.compress(part, 0) for part in parts))
    assert len(read_table(tmp_path / "d.csv.gz", encoding="latin-1")) == 500


def test_a_line_longer_than_a_cell_may_be_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(formats.LIMITS, "characters in a cell", 10)
    (tmp_path / "d.csv").write_text('a,b,c,d\nabcdefgh,"i,j,k,l",mnopqrst,uvw\n1a,2a,3a,4a')
    assert read_table(tmp_path / "d.csv").values.tolist() == [
        ["abcdefgh", "i,j,k,l", "mnopqrst", "uvw"],
        ["1a", "2a", "3a", "4a"],
    ]


def test_faults_far_into_a_file_are_placed(tmp_path):
    path, rows = tmp_path / "d.csv", "x\n" + "abc\n" * 100_000
    path.write_bytes((rows + "René\n").encode("cp1252"))
    with pytest.warns(MwptdWarning, match="line 100002 has 'René'"):
        assert read_table(path)["x"].iloc[-1] == "René"
    path.write_bytes(("\ufeff" + rows).encode("utf-16-be") + b"\xdc\x00\x00a")
    with pytest.raises(InputError, match="on line 100002 are not utf-16"):
        read_table(path)
    path.write_text(rows + "a\0")
    with pytest.raises(InputError, match="NUL byte on line 100002"):
        read_table(path)
