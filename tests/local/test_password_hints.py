import pytest

from fountainstore.local.passwords import VARIABLE, password_for, wrong_password


@pytest.mark.parametrize(("text", "has_hint"), [("word ", True), (" word", True), ("a b", False)])
def test_a_wrong_password_with_spaces_around_it_gets_a_hint(monkeypatch, text, has_hint):
    monkeypatch.delenv(VARIABLE, raising=False)
    monkeypatch.setenv(f"{VARIABLE}_COMMAND", f"echo '{text}'")
    for given in (None, text):
        password_for("it", given)
        assert ("space" in str(wrong_password("it", given))) == has_hint
