"""
A relay's dealings with Redis.

  - C{link}: a relay's queue for Redis, its state, and its count of losses.
  - C{address}: Redis's URL, login and TLS.
  - C{connection}: one connection to Redis, kept alive and made again when lost.
  - C{protocol}: txredisapi's protocol, as we need it.
  - C{subscriptions}: renews the subscriptions that Redis forgot or refused.
  - C{inbox}, C{window}: pace what is received, and what is published.
"""
