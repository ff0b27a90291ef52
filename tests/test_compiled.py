from latent_envs.compiled import source_digest


def test_a_kernels_cache_key_follows_what_it_imports(tmp_path):
    package = tmp_path / "library"
    package.mkdir()
    (package / "kernel.py").write_text("from library.middle import helper\n")
    (package / "middle.py").write_text("from library.constants import LIMIT\n")

    def digest(limit, other):
        (package / "constants.py").write_text(f"LIMIT = {limit}\n")
        (package / "unrelated.py").write_text(f"OTHER = {other}\n")
        return source_digest.__wrapped__(package / "kernel.py", package)

    assert digest(1, 1) == digest(1, 2) != digest(2, 2)
