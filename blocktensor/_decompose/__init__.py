"""Tucker, CP and eigenpairs."""
