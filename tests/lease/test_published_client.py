from lease.support import ACCEPTANCE, PUBLISHED_PYTHON


def test_the_acceptance_file_passes_with_the_published_client(apps, tmp_path):
    assert PUBLISHED_PYTHON.exists(), (
        "make it with: uv venv .venvs/inferencesh && "
        "uv pip install -p .venvs/inferencesh -r tests/lease/requirements.txt"
    )
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    done = apps.run(
        *(PUBLISHED_PYTHON, "-B", "-m", "pytest", "-q", "--noconftest", "-c", tmp_path / "pytest.ini"),
        ACCEPTANCE / "test_lease_client.py",
        env={"FLAME_HTTP_ENDPOINT": apps.endpoint},
        timeout=240,
    )
    assert "27 passed" in done.stdout
