"""The door for what older releases stored, send or offered. All that passes it is today's.

Only this package may know of them. docs/upgrading.md tells users the same.
"""
