"""
Groups of sessions, and the Redis relay that joins them across processes.

  - C{group}: the public C{SessionGroup}.
  - C{fanout}: a group's members in this process, which it serves a slice at a time.
  - C{messages}: the list of messages that those members share.
  - C{member}: writes a group's messages to one session, and judges whether it is slow.
  - C{datagrams}: the datagrams that wait for the members, and the count of those dropped.
  - C{senders}: decides when a sender must wait.
  - C{relay}: the public C{RedisRelay}, and its message format.
  - C{redislink}: a relay's queue for Redis, its state, and its count of losses.
  - C{redisaddress}: Redis's URL, login and TLS.
  - C{redissubscriptions}: renews the subscriptions that Redis forgot or refused.
  - C{redisconnection}: one connection to Redis, kept alive and made again when lost.
"""
