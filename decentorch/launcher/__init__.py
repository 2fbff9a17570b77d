"""`decentorch run`: an unchanged DDP script as one job over several machines.

Each rank starts in `worker`. It meets the other ranks (`job`), and patches torch (`patches`) so
that the script's collectives use those connections (`group`), DDP averages only inside a machine,
and each optimizer's steps are exchanged between the machines as packets (`exchange`).
"""
