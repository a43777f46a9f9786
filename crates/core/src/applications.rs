//! Registering, changing and removing applications.

use std::sync::Arc;

use crate::state::Registration;
use crate::timers::Timer;
use crate::*;

const DEFAULT_MAX_INSTANCES: u32 = 1_000_000;
const DEFAULT_DELAY_RELEASE: i64 = 60;

pub fn check_application_name(name: &str) -> Result<()> {
    let valid = (1..=253).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        && !name.starts_with(['.', '-'])
        && !name.contains("..");
    valid.then_some(()).ok_or_else(|| {
        ErrorCode::InvalidArgument.error(format!(
            "invalid application name <{name:.300}>: use 1 to 253 letters, digits, '.', '_' or '-', \
             with no '..', not starting with '.' or '-'"
        ))
    })
}

pub fn check_working_directory(path: &str) -> Result<()> {
    if path.is_empty() || path.starts_with('/') {
        return Ok(());
    }
    Err(ErrorCode::InvalidArgument.error(format!("working_directory must be an absolute path, got: {path}")))
}

impl ApplicationSpec {
    /// The spec as it reads back once registered.
    pub fn with_defaults(mut self) -> Self {
        self.max_instances.get_or_insert(DEFAULT_MAX_INSTANCES);
        self.delay_release.get_or_insert(DEFAULT_DELAY_RELEASE);
        self.working_directory.take_if(|directory| directory.is_empty());
        self
    }
}

impl Cluster {
    /// With an `owner`, the application lasts only as long as that client stays connected.
    /// An application whose owner is away gives way to a new one of the same name.
    pub fn register_application(
        &mut self,
        now: Millis,
        name: &str,
        spec: ApplicationSpec,
        owner: Option<String>,
    ) -> Result<()> {
        check_application_name(name)?;
        match self.application(name) {
            Ok(existing) if existing.abandoned => self.remove_application(now, name, true),
            Ok(_) => {
                return Err(ErrorCode::AlreadyExists.error(format!("Application '{name}' already exists")));
            }
            Err(_) => {}
        }
        self.put_application(
            now,
            Application { name: name.into(), spec, created: now, owner, ..Default::default() },
        );
        Ok(())
    }

    pub fn update_application(&mut self, now: Millis, name: &str, spec: ApplicationSpec) -> Result<()> {
        check_application_name(name)?;
        let current = self.without_open_sessions(name, "update")?;
        self.put_application(now, Application { spec, ..Application::clone(&current) });
        Ok(())
    }

    /// Its closed sessions go with it.
    pub fn unregister_application(&mut self, now: Millis, name: &str) -> Result<()> {
        self.without_open_sessions(name, "unregister")?;
        self.remove_application(now, name, false);
        Ok(())
    }

    pub fn application(&self, name: &str) -> Result<Application> {
        self.registration(name).map(|registration| self.describe(registration))
    }

    pub fn applications(&self) -> Vec<Application> {
        self.applications.values().map(|registration| self.describe(registration)).collect()
    }

    pub fn owner_connected(&mut self, owner: &str) {
        self.timers.clear(&Timer::OwnerGrace(owner.into()));
    }

    pub fn owner_disconnected(&mut self, now: Millis, owner: &str) {
        if self.applications_of(owner).next().is_some() {
            self.timers.set_no_later_than(Timer::OwnerGrace(owner.into()), now + self.settings.owner_grace);
        }
    }

    pub(crate) fn remove_applications_of(&mut self, now: Millis, owner: &str) {
        for name in self.applications_of(owner).cloned().collect::<Vec<_>>() {
            self.remove_application(now, &name, true);
            // Anything newer may belong to a successor that is about to register.
            self.effects
                .notices
                .push(Notice::Orphaned { prefix: format!("{name}/*"), min_age: self.settings.owner_grace });
        }
    }

    pub(crate) fn registration(&self, name: &str) -> Result<&Registration> {
        self.applications.get(name).ok_or_else(|| {
            ErrorCode::NotFound.error(format!(
                "application <{name:.300}> not found; `flmctl list -a` shows the registered ones"
            ))
        })
    }

    pub(crate) fn index_application(&mut self, application: Arc<Application>) {
        if let Some(owner) = &application.owner {
            self.owned.insert((owner.clone(), application.name.clone()));
        }
        self.applications
            .entry(application.name.clone())
            .and_modify(|registration| registration.application = application.clone())
            .or_insert_with(|| Registration {
                application,
                open: Default::default(),
                closed: Default::default(),
            });
    }

    fn applications_of<'a>(&'a self, owner: &'a str) -> impl Iterator<Item = &'a String> {
        let from_owner = self.owned.range((owner.to_owned(), String::new())..);
        from_owner.take_while(move |(other, _)| other == owner).map(|(_, name)| name)
    }

    fn describe(&self, registration: &Registration) -> Application {
        let mut application = Application::clone(&registration.application);
        application.abandoned = application
            .owner
            .clone()
            .is_some_and(|owner| self.timers.get(&Timer::OwnerGrace(owner)).is_some());
        application
    }

    fn without_open_sessions(&self, name: &str, verb: &str) -> Result<Arc<Application>> {
        let registration = self.registration(name)?;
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
        self.effects.records.push(Record::Application(application.clone()));
        self.index_application(application);
    }

    fn remove_application(&mut self, now: Millis, name: &str, is_abandoned: bool) {
        while let Some(&key) = self.applications.get(name).and_then(|registration| registration.open.first())
        {
            self.end_session(now, key, EndReason::Closed);
        }
        let Some(registration) = self.applications.remove(name) else { return };
        for key in registration.closed {
            if is_abandoned {
                self.orphan_objects(key);
            }
            self.forget_session(key);
        }
        if let Some(owner) = &registration.application.owner {
            self.owned.remove(&(owner.clone(), name.into()));
        }
        self.effects.records.push(Record::ApplicationRemoved(name.into()));
    }
}
