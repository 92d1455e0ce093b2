"""What runs inside a library's transforms, such as jit, vmap and scan.

A fixed plan is written in the library's own operations, with the library's loop, and so needs no
rule. An adaptive solve on a stored matrix is one opaque operation, which runs on the host. Neither
can raise once it runs, so a miss gives NaN.
"""
