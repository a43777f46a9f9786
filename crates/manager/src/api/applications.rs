//! Registering and finding applications.

use flame_core::{Application, ApplicationSpec, Caller, Cluster, Result};

use super::Manager;

/// The applications that one caller sees, at one moment.
pub struct Applications<'a> {
    core: &'a Cluster,
    caller: &'a Caller,
}

impl Applications<'_> {
    pub fn get(&self, name: &str) -> Result<Application> {
        self.core.application(self.caller, name)
    }

    pub fn all(&self) -> Vec<Application> {
        self.core.applications(self.caller)
    }
}

impl Manager {
    /// With an `owner`, the application lasts only as long as that client stays attached.
    pub(crate) async fn register_application(
        &self,
        name: String,
        spec: ApplicationSpec,
        owner: Option<u64>,
    ) -> Result<()> {
        let caller = self.caller.clone();
        let owner = owner.map(|client| self.client_id(client));
        self.with_engine(move |engine| {
            let owner_name = owner.map(|owner| owner.to_string());
            engine
                .core
                .register_application(engine.now, &caller, &name, spec, owner_name)?;
            if let Some(owner) = owner
                && !engine.clients.is_attached(owner)
            {
                engine.core.owner_disconnected(engine.now, &owner.to_string());
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn update_application(&self, name: String, spec: ApplicationSpec) -> Result<()> {
        self.with_core(move |core, caller, now| core.update_application(now, caller, &name, spec))
            .await
    }

    pub(crate) async fn unregister_application(&self, name: String) -> Result<()> {
        self.with_core(move |core, caller, now| core.unregister_application(now, caller, &name))
            .await
    }

    pub async fn application(&self, name: String) -> Result<Application> {
        self.search_applications(move |applications| applications.get(&name))
            .await
    }

    pub async fn applications(&self) -> Result<Vec<Application>> {
        self.search_applications(|applications| Ok(applications.all()))
            .await
    }

    /// For look-ups that depend on each other, such as an app and then its current version. No change falls
    /// between them.
    pub async fn search_applications<T: Send + 'static>(
        &self,
        search: impl FnOnce(&Applications) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with_core(|core, caller, _| search(&Applications { core, caller }))
            .await
    }
}
