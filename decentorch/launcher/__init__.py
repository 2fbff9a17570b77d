"""`decentorch run`: an unchanged DDP script as one job over several machines.

Each rank starts in `worker`, and finds the other ranks (`job`). It patches torch (`world`,
`training`) so that the script's collectives use those connections (`group`), DDP averages only
inside a machine, and each optimizer's steps travel between the machines as packets (`exchange`).
"""
