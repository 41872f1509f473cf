import pytest

from mwptd_jax.files.round_trip import may_be_same

LONG = "".join(f"word{n} " for n in range(100))


@pytest.mark.parametrize(
    ("sent", "back"),
    [
        ("3.10", "3.1"),
        ("3.10", "03. Okt"),
        ("007", "7"),
        ("0.123456789012345678", "0.123456789"),
        ("0.456", "0,46"),
        ("0.456", "45.6%"),
        ("-1234.5", "($1,234.50)"),
        ("0.123456", "123.456"),
        ("123456789012", "1.23457E+11"),
        ("1234567890123456789", "1234567890123450000"),
        ("+44", "44"),
        ("true", "WAHR"),
        ("Yes", "1"),
        ("1-2", "2-Jan"),
        ("1-2", "2024-01-02"),
        ("1/2", "45293"),
        ("SEPT2", "2-Sep"),
        ("2024-03-05", "3/5/24"),
        ("2024-03-05", "45356"),
        ("2024-03-05T14:07:09Z", "05.03.2024 14:07"),
        ("2024-03-05 14:07", "3/5/2024 2:07:00 PM"),
        ("March 2024", "3/1/2024"),
        ("9:30", "09:30:00"),
        ("  two\r\nlines\xa0", "two lines"),
        ('it\'s "so"', "it’s “so”"),
        ("'tis", "tis"),
        ("e\u0301", "é"),
        ("café 😀", "cafÃ© ðŸ˜€"),
        ("Łódź 東京", "Lódz ??"),
        ("Привет", "РџСЂРёРІРµС‚"),
        ("- a bullet", "#NAME?"),
        ("=1+1", "2"),
        ("", "NA"),
        ("text", ""),
        (LONG, LONG[:255]),
    ],
)
def test_what_spreadsheets_do_is_allowed_for(sent, back):
    assert may_be_same(sent, back)


@pytest.mark.parametrize(
    ("sent", "back"),
    [
        ("Question 12?", "Question 21?"),
        ("May I have 2?", "May I have 3?"),
        ("Yes", "No"),
        ("1", "0"),
        ("1", "10"),
        ("0.456", "0.47"),
        ("-0.5", "0.5"),
        ("0.001", "1"),
        ("3.10", "3.9"),
        ("100000001", "100000002"),
        ("2024-03-05", "2024-03-06"),
        ("2024-12-05", "2024-03-05"),
        ("2024-03-05", "2024-05-03"),
        ("2024-03-05", "6/3/24"),
        ("東京", "大阪"),
        ("café au lait", "café noir"),
        ("", "text"),
        ("some text", "None"),
        ("- a bullet", "7"),
        (LONG, LONG[:20]),
    ],
)
def test_other_values_differ(sent, back):
    assert not may_be_same(sent, back)
