"""
Groups of sessions, and the Redis relay that joins them across processes.

  - C{group}: the public C{SessionGroup}.
  - C{fanout}: a group's members in this process, which it serves a slice at a time.
  - C{messages}: the list of messages that those members share.
  - C{member}: writes a group's messages to one session, and judges whether it is slow.
  - C{datagrams}: the datagrams that wait for the members, and the count of those dropped.
  - C{senders}: decides when a sender must wait.
  - C{relay}: the public C{RedisRelay}, and its message format.
  - C{redis/}: the relay's connections to Redis.
"""
