//! The HTTP API.

pub fn router(
    _: flame_manager::Manager,
    _: &flame_wire::config::ClusterConfig,
) -> flame_core::Result<axum::Router> {
    Ok(axum::Router::new())
}
