from poolreg.cli import main


def test_demo(capsys):
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ["true", "symptoms", "Tests saved", "Time taken"])
