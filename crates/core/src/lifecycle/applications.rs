//! Registering, changing and removing applications.

use std::sync::Arc;

use crate::model::{
    Application, ApplicationSpec, Caller, EndReason, ErrorCode, Millis, Notice, Record, Result,
    check_application_name, object_key, split_name,
};
use crate::state::{Cluster, Registration, Timer, broken_invariant};

impl Cluster {
    /// With an `owner`, the application lasts only as long as that client stays connected.
    /// An application whose owner is away gives way to a new one of the same name.
    pub fn register_application(
        &mut self,
        now: Millis,
        caller: &Caller,
        name: &str,
        spec: ApplicationSpec,
        owner: Option<String>,
    ) -> Result<()> {
        let (name, spec) = self.admit_application(caller, name, spec)?;
        let name = name.as_str();
        if let Some(registration) = self.applications.get(name) {
            let existing = self.describe(registration);
            if !existing.abandoned || caller.check_changeable(&existing).is_err() {
                let name = caller.shown(name);
                return Err(ErrorCode::AlreadyExists.error(format!("Application '{name}' already exists")));
            }
            self.remove_application(now, name, true);
        }
        let application = Application {
            name: name.into(),
            spec,
            created: now,
            owner,
            parent: caller.parent(),
            ..Default::default()
        };
        caller.check_changeable(&application)?;
        self.check_room_for_application(caller)?;
        self.put_application(now, application);
        Ok(())
    }

    /// A secret with an empty value, as replies show it, keeps the value that it has.
    pub fn update_application(
        &mut self,
        now: Millis,
        caller: &Caller,
        name: &str,
        spec: ApplicationSpec,
    ) -> Result<()> {
        let (_, mut spec) = self.admit_application(caller, name, spec)?;
        let current = self.changeable(caller, name, "update")?;
        for (name, value) in spec.secrets.iter_mut().filter(|(_, value)| value.is_empty()) {
            *value = current.spec.secrets.get(name).cloned().unwrap_or_default();
        }
        self.put_application(
            now,
            Application {
                spec,
                ..Application::clone(&current)
            },
        );
        Ok(())
    }

    /// Its closed sessions go with it.
    pub fn unregister_application(&mut self, now: Millis, caller: &Caller, name: &str) -> Result<()> {
        let current = self.changeable(caller, name, "unregister")?;
        self.remove_application(now, &current.name, false);
        Ok(())
    }

    pub fn application(&self, caller: &Caller, name: &str) -> Result<Application> {
        self.registration_for(caller, name)
            .map(|registration| caller.view_application(self.describe(registration)))
    }

    pub fn applications(&self, caller: &Caller) -> Vec<Application> {
        let visible = self
            .applications
            .values()
            .filter(|it| caller.sees_application(&it.application));
        visible
            .map(|registration| caller.view_application(self.describe(registration)))
            .collect()
    }

    pub fn owner_connected(&mut self, owner: &str) {
        self.timers.clear(&Timer::OwnerGrace(owner.into()));
    }

    pub fn owner_disconnected(&mut self, now: Millis, owner: &str) {
        if self.applications_of(owner).next().is_some() {
            self.timers
                .set_no_later_than(Timer::OwnerGrace(owner.into()), now + self.settings.owner_grace);
        }
    }

    pub(crate) fn remove_applications_of(&mut self, now: Millis, owner: &str) {
        for name in self.applications_of(owner).cloned().collect::<Vec<_>>() {
            self.remove_application(now, &name, true);
            // Anything newer may belong to a successor that is about to register.
            let (tenant, own_name) = split_name(&name);
            self.effects.notices.push(Notice::Orphaned {
                prefix: object_key(tenant, &format!("{own_name}/*")),
                min_age: self.settings.owner_grace,
            });
        }
    }

    pub(crate) fn registration_for(&self, caller: &Caller, name: &str) -> Result<&Registration> {
        let found = self.applications.get(&caller.application_name(name));
        found
            .filter(|registration| caller.sees_application(&registration.application))
            .ok_or_else(|| {
                ErrorCode::NotFound.error(format!(
                    "application <{name:.300}> not found; `flmctl list -a` shows the registered ones"
                ))
            })
    }

    /// Its name in the core, and the spec that the caller is allowed.
    fn admit_application(
        &self,
        caller: &Caller,
        name: &str,
        mut spec: ApplicationSpec,
    ) -> Result<(String, ApplicationSpec)> {
        let name = caller.application_name(name);
        let (tenant, own_name) = split_name(&name);
        check_application_name(own_name)?;
        caller.check_own(&name)?;
        spec.isolation = caller.confine(self.settings.policy(tenant), spec.isolation, spec.network)?;
        // The worker fetches the package itself, with the run of its machine and network.
        if !caller.is_administrator()
            && spec.installer.is_some()
            && spec.url.as_ref().is_some_and(|url| !url.starts_with("grpc"))
        {
            return Err(ErrorCode::PermissionDenied.error(
                "only the administrator may name a package outside the object cache; use `flmctl deploy`",
            ));
        }
        Ok((name, spec))
    }

    pub(crate) fn index_application(&mut self, application: Arc<Application>) {
        if let Some(owner) = &application.owner {
            self.owned.insert((owner.clone(), application.name.clone()));
        }
        match self.applications.get_mut(&application.name) {
            Some(registration) => registration.application = application,
            None => {
                let name = application.name.clone();
                let registration = Registration {
                    application,
                    open: Default::default(),
                    closed: Default::default(),
                };
                self.applications.insert(name, registration);
            }
        }
    }

    fn applications_of<'a>(&'a self, owner: &'a str) -> impl Iterator<Item = &'a String> {
        let from_owner = self.owned.range((owner.to_owned(), String::new())..);
        from_owner
            .take_while(move |(other, _)| other == owner)
            .map(|(_, name)| name)
    }

    fn describe(&self, registration: &Registration) -> Application {
        let mut application = Application::clone(&registration.application);
        application.abandoned = application
            .owner
            .clone()
            .is_some_and(|owner| self.timers.get(&Timer::OwnerGrace(owner)).is_some());
        application
    }

    fn changeable(&self, caller: &Caller, name: &str, verb: &str) -> Result<Arc<Application>> {
        let registration = self.registration_for(caller, name)?;
        caller.check_changeable(&registration.application)?;
        if !registration.open.is_empty() {
            return Err(ErrorCode::InvalidState
                .error(format!("Cannot {verb} application '{name}': has open sessions")));
        }
        Ok(registration.application.clone())
    }

    fn put_application(&mut self, now: Millis, mut application: Application) {
        application.spec = application.spec.with_defaults();
        application.revision = self.fresh_number(now);
        let application = Arc::new(application);
        self.effects
            .records
            .push(Record::Application(application.clone()));
        self.index_application(application);
    }

    fn remove_application(&mut self, now: Millis, name: &str, is_abandoned: bool) {
        while let Some(&number) = self
            .applications
            .get(name)
            .and_then(|registration| registration.open.first())
        {
            self.end_session(now, number, EndReason::Closed);
        }
        let Some(registration) = self.applications.remove(name) else {
            return broken_invariant("an application is removed only once");
        };
        for number in registration.closed {
            if is_abandoned {
                self.orphan_objects(number);
            }
            self.forget_session(number);
        }
        if let Some(owner) = &registration.application.owner {
            self.owned.remove(&(owner.clone(), name.into()));
        }
        self.effects.records.push(Record::ApplicationRemoved(name.into()));
    }
}
