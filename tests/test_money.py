from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gateway.money import (
    LARGEST_COST,
    LARGEST_TOTAL,
    ONE,
    as_number,
    format_amount,
    parse_amount,
    parse_quantity,
    read_balance,
    read_cost,
)


@pytest.mark.parametrize(
    ("text", "amount", "unit"),
    [
        ("0", 0, None),
        ("0.1", ONE // 10, None),
        (".5", ONE // 2, None),
        ("0.000000001", 1, None),
        ("010", 10 * ONE, None),
        ("1e3", 1000 * ONE, None),
        (" 1,000 ", 1000 * ONE, None),
        ("1_000", 1000 * ONE, None),
        ("1,234,567.5", 1_234_567_500_000_000, None),
        ("$40", 40 * ONE, "USD"),
        ("40$", 40 * ONE, "USD"),
        ("40usd", 40 * ONE, "USD"),
        ("40\xa0Dollars", 40 * ONE, "USD"),
        ("$1,000.50 USD", 1_000_500_000_000, "USD"),
        ("1 call", ONE, "calls"),
        ("250 Credits", 250 * ONE, "credits"),
    ],
)
def test_an_amount_is_read_as_people_write_it(text, amount, unit):
    assert parse_quantity(text) == (amount, unit)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *[(text, "ambiguous") for text in ("1,5", "1.000,50", "0,500", "1,00,000", "$1,50")],
        *[(text, "negative") for text in ("-1", "-$5", "$-5", "-1 USD")],
        *[(text, "not an amount") for text in ("", "NaN", "inf", "1 000", "0x10", "USD 40")],
        *[(text, "not a number") for text in ("1.000.000", "1__0", "٣", "1e999")],
        ("1e19", "too large"),
        ("0.0000000001", "nine decimal places"),
        ("$5 calls", "two units"),
        pytest.param("1" + " " * 1_000_000 + "!", "too long", id="endless"),
    ],
)
def test_a_bad_amount_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_quantity(text)


@given(st.integers(0, LARGEST_TOTAL))
def test_every_amount_survives_being_written(amount):
    assert parse_amount(format_amount(amount)) == amount
    assert parse_amount(f"{Decimal(as_number(amount)):,f}") == amount
    assert read_balance(as_number(-amount)) == -amount


@given(st.text("0123456789.,_-+$eE USDcals"))
def test_any_text_is_an_amount_in_range_or_a_value_error(text):
    try:
        amount, _ = parse_quantity(text)
    except ValueError:
        return
    assert 0 <= amount <= LARGEST_TOTAL


@given(st.decimals(0, 10**9))
@example(Decimal("1." + "0" * 100 + "1"))
@example(Decimal("0." + "9" * 100))
def test_costs_round_up_and_balances_round_down(value):
    value, exact = value.copy_abs(), Fraction(value) * ONE
    assert exact <= read_cost(value) < exact + 1
    assert exact - 1 < read_balance(value) <= exact


@pytest.mark.parametrize("value", [None, True, 1.5, [], "", "x", "NaN", "sNaN", "Infinity", "1e999999999", 10**40])
def test_nonsense_from_the_wire_is_no_amount(value):
    assert (read_cost(value), read_balance(value)) == (None, None)


def test_a_cost_is_neither_negative_nor_huge():
    assert [read_cost(value) for value in (-1, "-1e-30", " -1e-30", 10**9 + 1)] == [None] * 4
    assert [read_cost(value) for value in ("1e-999999999", 10**9)] == [1, LARGEST_COST]
