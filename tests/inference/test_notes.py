"""Warnings are values with a kind and facts, in a result, in a file and among workers."""

import copy
import pickle

import numpy as np
import pytest
from households import model_of

import hicksian as hx


@pytest.fixture
def warned(frame):
    frame.loc[[0, 9], "price_soda"] = np.nan
    frame["noise"] = np.random.default_rng(0).normal(size=len(frame))
    with pytest.warns(hx.HicksianWarning) as caught:
        result = model_of(frame).fit("pooled", instruments="log(price_soda) ~ noise")
    return result, [each.message.note for each in caught]


def described(notes):
    return [(type(note), str(note), note.facts) for note in notes]


def test_a_warning_has_a_kind_and_facts(warned):
    result, given = warned
    for notes in (result.notes, given):
        by_kind = {type(note): note for note in notes}
        assert by_kind[hx.notes.DroppedRows].rows == 2
        assert 0 < by_kind[hx.notes.WeakInstrument].first_stage_f < 10
    assert any("Dropped 2" in note for note in result.notes)


def test_they_survive_a_file_a_pickle_and_a_copy(warned, tmp_path):
    result = warned[0]
    result.save(tmp_path / "a.nc")
    others = [hx.load(tmp_path / "a.nc").notes, pickle.loads(pickle.dumps(result.notes))]
    for notes in (*others, copy.deepcopy(result.notes)):
        assert described(notes) == described(result.notes)
