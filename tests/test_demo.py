import io
import sys

import pytest

from torch_dfot import demo


def table(capsys, *arguments):
    """Each row's decision MMD, cost MMD and worth."""
    demo.main(list(map(str, arguments)))
    rows = (line.rsplit(maxsplit=4) for line in capsys.readouterr().out.splitlines()[4:8])
    return {name: list(map(float, figures[:3])) for name, *figures in rows}


def check_only_realism_is_right_on_both_counts(rows):
    assert list(rows) == ["real data", "DFLoss", "DFLoss, decisions only", "GeomLoss, costs only"]
    real, ours, decisions_only, costs_only = rows.values()
    assert ours[0] < min(real[0] + 0.012, costs_only[0])
    assert ours[1] < min(real[1] + 0.010, decisions_only[1] / 5)
    assert ours[2] == pytest.approx(1, abs=0.05)


def test_on_the_grid_the_decision_mmd_is_a_tenth_of_geomlosss(capsys, tmp_path):
    rows = table(capsys, "--figure", tmp_path / "demo.png")
    check_only_realism_is_right_on_both_counts(rows)
    for name in ("DFLoss", "DFLoss, decisions only"):
        assert rows[name][0] < rows["GeomLoss, costs only"][0] / 10


def test_on_the_energy_prices_realism_gets_the_decisions_and_the_costs(capsys, tmp_path, energy_file):
    rows = table(capsys, "--data", "energy", "--path", energy_file, "--figure", tmp_path / "demo.png")
    check_only_realism_is_right_on_both_counts(rows)
    assert rows["DFLoss, decisions only"][0] < 0.012


def test_the_picture_is_saved_if_it_can_be(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    demo.main(["--steps", "1", "--figure", str(tmp_path / "demo.png")])
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    demo.main(["--steps", "1", "--figure", str(tmp_path / "absent" / "demo.png")])
    assert "The picture was not saved" in capsys.readouterr().err


def test_without_matplotlib_it_says_how_to_get_a_picture(capsys, monkeypatch):
    monkeypatch.setattr(demo, "find_spec", lambda name: None)
    demo.main(["--steps", "1"])
    assert 'pip install ".[plot]"' in capsys.readouterr().out


def test_a_missing_file_ends_in_a_message(tmp_path):
    with pytest.raises(SystemExit, match=r"absent\.npz does not exist"):
        demo.main(["--data", "energy", "--path", str(tmp_path / "absent.npz")])


def test_it_prints_on_a_console_without_a_multiplication_sign(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1251", write_through=True))
    demo.main(["--steps", "1", "--figure", str(tmp_path / "5×5.png")])
    assert b"5x5.png" in console.buffer.getvalue()


@pytest.mark.parametrize("device", ["abacus", "cuda:99"])
def test_a_device_that_is_not_there_is_named(capsys, device):
    with pytest.raises(SystemExit):
        demo.main(["--device", device])
    assert f"--device {device} cannot be used" in capsys.readouterr().err
