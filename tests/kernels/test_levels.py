from cyem import _kernels


def test_the_environment_forces_a_level(python):
    assert (
        python("import cyem; print(cyem.CPU_LEVEL)", CYEM_CPU="").stdout.strip()
        == _kernels.LEVELS[0]
    )
    assert (
        "cpu_level   baseline"
        in python("import cyem; cyem.show_config()", CYEM_CPU="Baseline").stdout
    )


def test_an_impossible_level_is_refused(python):
    done = python("import cyem", check=False, CYEM_CPU="avx1024")
    assert "CYEM_CPU is 'avx1024', but this machine can run only" in done.stderr
