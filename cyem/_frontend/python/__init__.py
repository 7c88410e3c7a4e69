"""Runs users' Python on tracers, one bytecode instruction at a time.

An interpreter sees every call, branch and write, so it needs no source and patches nothing. Where a
branch depends on a tracer, it follows both sides as two paths, and merges them where they meet.
"""
