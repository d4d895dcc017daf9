import pytest

from lundberg.api.editor.draft import Draft
from lundberg.api.editor.glossary import glossary
from lundberg.api.gallery import shipped
from lundberg.dsl.source import Source
from lundberg.dsl.tokens import STATEMENT_WORDS

TEXT = shipped()["pump_station"].read_text(encoding="utf-8")


def test_every_stage_of_typing_a_model_can_be_asked_about():
    for end in range(0, len(TEXT), 11):
        draft = Draft(Source(TEXT[:end]))
        assert all(error.line <= TEXT.count("\n", 0, end) + 1 for error in draft.errors)
        assert set(draft.params) <= {each.name for each in draft.declarations}
        for offset in (0, end // 2, end):
            draft.call_at(offset), draft.visible_at(offset), draft.in_prose(offset)
            if word := draft.word_at(offset):
                draft.declaration_of(word)


def test_every_statement_has_an_entry():
    assert set(STATEMENT_WORDS) <= set(glossary())


@pytest.mark.parametrize("name", ["pump_station", "regimes", "own_density"])
def test_the_tokens_show_the_names_that_the_compiler_finds(name):
    draft = Draft(Source.read(shipped()[name]))
    assert not draft.errors
    assert {each.name for each in draft.declarations if each.kind == "param"} == set(draft.params)
