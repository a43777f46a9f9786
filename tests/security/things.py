"""One of everything that a tenant can own, for others to ask for."""

import dataclasses

from security.callers import UNPLACEABLE, unique

CONTENT = "private-content"


@dataclasses.dataclass(frozen=True)
class Things:
    application: str
    # It has no session, so it can be updated or removed.
    spare: str
    # Its first task stays pending, and its second was cancelled.
    session: str
    session_number: int
    object: str
    key_id: str
    node: str

    @classmethod
    def of(cls, owner, tenant):
        application, spare = (owner.register(unique("app"), description=CONTENT) for _ in range(2))
        session = owner.open(application, resreq=UNPLACEABLE, common_data=CONTENT.encode())
        owner.submit(session, CONTENT.encode())
        owner.rpc("Engine/CancelTask", session_id=session, task=int(owner.submit(session, CONTENT.encode())))
        object = f"{application}/{session}/{unique('object')}"
        owner.put(object, CONTENT.encode())
        [node] = owner.rpc("Frontend/ListNodes").nodes
        key_id = owner.cluster.new_key(tenant).key.id
        return cls(
            application, spare, session, owner.session(session).status.key, object, key_id, node.metadata.name
        )

    def in_full(self, tenant):
        """The names by which the administrator knows them."""
        names = {name: f"@{tenant}/{getattr(self, name)}" for name in ("application", "spare", "session")}
        return dataclasses.replace(self, **names, object=f"@{tenant}@{self.object}")

    def private_words(self):
        return [CONTENT, self.application, self.spare, self.session, self.object, self.key_id]

    def state(self, owner):
        session = owner.session(self.session)
        # The scheduler adds these by itself.
        session.status.ClearField("events")
        tasks = owner.rpc.replies("Frontend/ListTask", [{"session_id": self.session}])
        return {
            "applications": [
                owner.rpc("Frontend/GetApplication", name=it) for it in (self.application, self.spare)
            ],
            "session": session,
            "tasks": [(task.spec, task.status.state) for task in tasks],
            "object": owner.get(self.object),
            "names": [owner.applications(), owner.sessions(), owner.objects()],
            "keys": {key.id for key in owner.cluster.admin.rpc("Engine/ListKeys").keys},
            "draining": owner.rpc("Frontend/GetNode", name=self.node).node.status.draining,
        }
