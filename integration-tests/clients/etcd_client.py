"""etcd3gw, which speaks the JSON gateway. Argument: the port."""

import sys

from etcd3gw.client import Etcd3Client

client = Etcd3Client(host="127.0.0.1", port=int(sys.argv[1]), api_path="/v3/")
print(client.put("/a", "1"), client.put("/b", b"\0\xff"), client.put("/c", ""))
print(client.get("/a", metadata=True), client.get("/b"), client.get("/c"), client.get("/none"))
print(client.create("/a", "again"), client.create("/d", "0"))
print(client.replace("/a", "wrong", "2"), client.replace("/a", "1", "2"), client.replace("/none", "", "2"))
print(client.get_prefix("/", sort_order="descend", sort_target="value"))
events, cancel = client.watch_prefix("/", start_revision=1, prev_kv=True)
print(client.delete("/d"), client.delete("/d"))
lease = client.lease(ttl=600)
client.put("/leased", "x", lease=lease)
print(lease.keys(), lease.refresh(), lease.revoke(), client.get("/leased"))
for _ in range(8):
    event = next(events)
    for side in ("kv", "prev_kv"):
        event.get(side, {}).pop("lease", None)
    print(event)
cancel()
with client.lock("lock", ttl=600) as lock:
    print(lock.is_acquired())
print(client.delete_prefix("/"), client.get_all())
