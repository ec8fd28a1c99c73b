import matplotlib.image
import pytest

from inverseops.__main__ import main


def test_the_demo_reports_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([])
    printed = capsys.readouterr().out
    for words in "Dot test passed", "converged", "by 'auto'", "from 231 data", "consistent":
        assert words in printed
    assert matplotlib.image.imread(tmp_path / "inverseops-demo.png").std() > 0.1


def test_a_picture_that_cannot_be_written_says_what_to_do(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--output", str(tmp_path / "absent" / "picture.png")])
    assert "Choose another file" in capsys.readouterr().err
