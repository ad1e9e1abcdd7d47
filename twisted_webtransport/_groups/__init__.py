"""
Groups of sessions, and the Redis relay that joins them across processes.

  - C{group}: the public C{SessionGroup}, and its members in this process.
  - C{member}: writes a group's messages to one session, and judges whether it is slow.
  - C{relay}: the public C{RedisRelay}, its message format, and its queue for Redis.
  - C{redisconnection}: one connection to Redis, kept alive and made again when lost.
"""
