# For games with as many actions as states, and no coupling between coordinates.
defaults:
  - smooth
  - _self_

diagonal: true
