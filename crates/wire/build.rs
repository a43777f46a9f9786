use prost::Message;

const ROOT: &str = "../../proto";
const COMPATIBLE: [&str; 3] = [
    "flame/v1/types.proto",
    "flame/v1/frontend.proto",
    "flame/v1/shim.proto",
];
const OTHERS: [&str; 5] = [
    "flame/v1/cache.proto",
    "flame/native/v1/client.proto",
    "flame/native/v1/worker.proto",
    "flame/native/v1/instance.proto",
    "flame/native/v1/cache.proto",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={ROOT}");
    let mut compatible = protox::compile(COMPATIBLE, [ROOT])?;
    for file in compatible.file.iter_mut() {
        file.source_code_info = None;
    }
    std::fs::write(
        format!("{}/flame.v1.bin", std::env::var("OUT_DIR")?),
        compatible.encode_to_vec(),
    )?;

    let all = protox::compile(COMPATIBLE.iter().chain(&OTHERS), [ROOT])?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .boxed(".flame.native.v1.ToWorker.message.start")
        .compile_fds(all)?;
    Ok(())
}
