// Groups applications: a deployed app is one application for each version, and one that names the current one.

/** Each group has its `versions`, newest first, and the `current` one. An ordinary application is its only one. */
export function groupVersions(applications) {
  const described = applications.map((it) => ({ ...it, version: label(it, 'flame.version') }));
  const isPointer = (it) => it.version !== undefined && !it.command;
  const idOf = (it) =>
    it.version === undefined || isPointer(it) ? it.name : it.name.slice(0, -it.version.length - 1);
  const groups = [...Map.groupBy(described, idOf)].map(([id, members]) => {
    const pointer = members.find(isPointer);
    const versions = members.filter((it) => it !== pointer).sort((a, b) => b.created - a.created);
    const current = versions.find((it) => it.version === pointer?.version) ?? versions[0] ?? pointer;
    const openSessions = members.reduce((sum, it) => sum + it.open_sessions, 0);
    return { id, members, versions, current, openSessions };
  });
  return groups.sort((a, b) => a.id.localeCompare(b.id));
}

function label(application, key) {
  return application.labels.find((it) => it.startsWith(`${key}=`))?.slice(key.length + 1);
}

/** What `POST /apps/run` calls one version. */
export function callName(application) {
  if (application.version === undefined) return application.name;
  const namespace = label(application, 'flame.namespace');
  return `${namespace ? `${namespace}/` : ''}${label(application, 'flame.name')}@${application.version}`;
}
