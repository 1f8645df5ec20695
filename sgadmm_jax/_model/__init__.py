"""The classes in which users write a game, and the code that reads and checks what they pass.

- The games are in `game`, `aggregative` and `trajectory`. Their parts are in `risk`, `tree` and
  `dynamics`.
- `arguments` checks a whole call, with the help of `decisions`, `bounds` and `scalars`.
- `data` turns one argument into arrays, with the help of `fields`, `labels` and `unreadable`.
"""
