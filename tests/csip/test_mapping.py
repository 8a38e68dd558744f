"""The pure mappers, against exact arithmetic and against py20305."""

from decimal import Decimal

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from py20305.security.identity import compute_sfdi

from app.csip.mapping.identifiers import MridKind, mrid_of, pen_digits_of, sfdi_of
from app.csip.mapping.limits import sendable_watts, value_and_multiplier
from app.settings import read_settings
from solver_core.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@seeded
@given(st.decimals(0, 50, places=5) | st.decimals(0, 2_000_000, places=3))
@example(Decimal("1.001"))
@example(Decimal("32.767"))
@example(Decimal("32.768"))
@example(Decimal("327.679"))
def test_a_limit_is_sent_as_an_int16_and_a_power_of_ten_just_within_it(limit_kw):
    value, multiplier = value_and_multiplier(sendable_watts(float(limit_kw)))
    assert 0 <= value <= 32_767
    sent_w, limit_w = value * 10**multiplier, int(limit_kw * 1000)
    assert sent_w == limit_w if limit_w <= 32_767 else 0.9996 * limit_w < sent_w <= limit_w


@seeded
@given(st.binary(min_size=20, max_size=20))
def test_the_sfdi_is_that_of_an_independent_client(lfdi):
    assert sfdi_of(lfdi.hex().upper()) == compute_sfdi(lfdi.hex())


def test_the_form_of_an_mrid_is_fixed():
    # The digits in the middle begin the SHA-256 of "abc", from FIPS 180.
    in_hex = pen_digits_of(53_630, in_hex=True)
    assert mrid_of(MridKind.PROGRAM, "abc", in_hex) == "2BA7816BF8F01CFEA414140D0000D17E"
    assert pen_digits_of(53_630, in_hex=False) == "00053630"
    assert pen_digits_of(2**32 - 1, in_hex=False) == "FFFFFFFF"


def test_a_pin_needs_its_check_digit(monkeypatch):
    monkeypatch.setenv("LEEWAY_CSIP_PIN", "123455")
    assert read_settings().csip_pin == 123_455
    monkeypatch.setenv("LEEWAY_CSIP_PIN", "123456")
    with pytest.raises(InputError, match=r"LEEWAY_CSIP_PIN.*check digit"):
        read_settings()
