"""Names that NumPy and SciPy mean to remove are not needed."""


def test_a_model_compiles_without_them(python):
    done = python(
        """
        import numpy as np, scipy.sparse
        for name in "fix asmatrix bmat row_stack in1d trapz chararray typename".split():
            vars(np).pop(name, None)
        for name in [name for name in vars(scipy.sparse) if "matrix" in name and name[0] != "_"]:
            delattr(scipy.sparse, name)
        import cyem
        identity = scipy.sparse.eye_array(2, format="csr")
        for drift in (lambda t, x: -x, lambda t, x: -(identity @ x)):
            found = cyem.expectation(cyem.SDE(np.ones(2), drift), np.sum, steps=2, paths=2)
            print(found.backend, found.mean)
        """
    )
    assert done.stdout.split() == ["compiled", "0.5"] * 2, done.stderr
