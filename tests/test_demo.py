import pytest

from torch_dfot import demo


def distances(capsys, *arguments):
    """Before training, after DFLoss, and after GeomLoss."""
    demo.main(list(arguments))
    ours, theirs = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert (ours[0], theirs[0], ours[1]) == ("DFLoss", "GeomLoss", theirs[1])
    return float(ours[1]), float(ours[2]), float(theirs[2])


def test_on_the_grid_the_distance_is_a_quarter_of_geomlosss(capsys):
    before, ours, theirs = distances(capsys)
    assert ours <= min(before, theirs) / 4


def test_on_the_energy_prices_it_is_three_fifths(capsys, energy_file):
    before, ours, theirs = distances(capsys, "--data", "energy", "--path", str(energy_file))
    assert ours <= 0.6 * min(before, theirs)


def test_a_missing_file_ends_in_a_message(tmp_path):
    with pytest.raises(SystemExit, match=r"absent\.npz does not exist"):
        demo.main(["--data", "energy", "--path", str(tmp_path / "absent.npz")])
