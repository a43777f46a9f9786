//! The messages and services of `proto/`.

pub use self::flame::native::v1 as native;
pub use self::flame::v1;

/// Generated code names other packages by their relative paths, so the modules follow the packages' names.
#[allow(clippy::all, clippy::wildcard_imports, missing_docs)]
mod flame {
    pub mod v1 {
        tonic::include_proto!("flame.v1");
    }
    pub mod native {
        pub mod v1 {
            tonic::include_proto!("flame.native.v1");
        }
    }
}
