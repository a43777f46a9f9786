use flame_core::{
    Application, Caller, Cluster, ErrorCode, Isolation, MAX_PAYLOAD, Notice, RecoveredSession, SessionInfo,
    SessionNumber, SessionSpec, Settings, Snapshot, TenantPolicy,
};

use crate::world::{SECOND, World, reserving, spec};

fn world(capacity: &str, tenants: &[(&str, TenantPolicy)]) -> World {
    let tenants = tenants
        .iter()
        .map(|(name, policy)| (name.to_string(), *policy))
        .collect();
    let mut world = World::with(
        Settings {
            tenants,
            ..Default::default()
        },
        capacity,
    );
    for tenant in ["a", "b"] {
        world
            .core
            .register_application(1, &Caller::of_tenant(tenant), "app", Default::default(), None)
            .unwrap();
    }
    world
}

fn open(world: &mut World, caller: &Caller, id: &str, spec: SessionSpec, tasks: usize) -> SessionNumber {
    let number = world.core.create_session(world.now, caller, id, spec).unwrap();
    world.submit(number, tasks);
    number
}

/// Lets every running task end a few times over, and returns how many each session then runs.
fn running_when_idle<const N: usize>(world: &mut World, numbers: [SessionNumber; N]) -> [usize; N] {
    for _ in 0..4 {
        for number in numbers {
            for id in world.instances(number) {
                world.finish_on(id);
            }
        }
    }
    numbers.map(|number| world.running(number))
}

#[test]
fn tenants_share_before_sessions_do_and_priority_stays_within_one() {
    let mut world = world("cpu=6", &[]);
    let a = Caller::of_tenant("a");
    let b = Caller::of_tenant("b");
    let urgent = SessionSpec {
        priority: 9,
        ..spec()
    };
    let many = ["1", "2", "3"].map(|id| open(&mut world, &a, id, urgent.clone(), 500));
    let lone = open(&mut world, &b, "1", spec(), 500);
    assert_eq!(
        running_when_idle(&mut world, [many[0], many[1], many[2], lone]),
        [1, 1, 1, 3]
    );
}

#[test]
fn a_weight_multiplies_the_share() {
    let mut world = world(
        "cpu=6",
        &[(
            "b",
            TenantPolicy {
                weight: 2,
                ..Default::default()
            },
        )],
    );
    let numbers = ["a", "b"].map(|tenant| open(&mut world, &Caller::of_tenant(tenant), "s", spec(), 500));
    assert_eq!(running_when_idle(&mut world, numbers), [2, 4]);
}

#[test]
fn a_quota_holds_on_an_idle_cluster_and_is_shared_by_the_tenant_s_sessions() {
    let quota = Some("cpu=2,mem=64g".parse().unwrap());
    let mut world = world(
        "cpu=6",
        &[(
            "a",
            TenantPolicy {
                quota,
                ..Default::default()
            },
        )],
    );
    let a = Caller::of_tenant("a");
    let first = open(&mut world, &a, "1", spec(), 500);
    assert_eq!(world.running(first), 2);
    assert!(
        world
            .core
            .why_waiting(first)
            .unwrap()
            .contains("its quota allows no more")
    );
    let second = open(&mut world, &a, "2", spec(), 500);
    assert_eq!(running_when_idle(&mut world, [first, second]), [1, 1]);
    let huge = open(&mut world, &a, "3", reserving("cpu=3"), 1);
    assert!(world.core.why_waiting(huge).unwrap().contains("over the quota"));
}

#[test]
fn names_are_each_tenant_s_own_and_its_code_is_sandboxed() {
    let mut world = world("cpu=2", &[]);
    let a = Caller::of_tenant("a");
    let b = Caller::of_tenant("b");
    let root = Caller::administrator();
    let number = open(&mut world, &a, "s", spec(), 0);
    assert_eq!(
        world.core.open_session_info(number).unwrap().spec.isolation,
        Isolation::Sandbox
    );
    assert_eq!(
        [
            world.core.session_for(&a, "s"),
            world.core.session_for(&root, "@a/s")
        ],
        [Ok(number), Ok(number)]
    );
    for (caller, id) in [(&b, "s"), (&b, "@a/s"), (&root, "s")] {
        assert_eq!(
            world.core.session_for(caller, id).unwrap_err().code,
            ErrorCode::NotFound
        );
    }
    assert!(
        world
            .core
            .create_session(1, &b, "t", SessionSpec::new("@a/app"))
            .is_err()
    );
    assert!(
        world
            .core
            .create_session(1, &root, "t", SessionSpec::new("@a/app"))
            .is_err()
    );
    assert_eq!(
        world
            .core
            .applications(&b)
            .iter()
            .map(|it| &*it.name)
            .collect::<Vec<_>>(),
        ["app"]
    );
}

#[test]
fn an_isolated_instance_of_the_administrator_s_cannot_get_out() {
    let mut world = world("cpu=4", &[]);
    let root = Caller::administrator();
    let lease = SessionSpec {
        isolation: Isolation::Sandbox,
        idle_timeout_ms: Some(SECOND),
        ..spec()
    };
    let own = open(&mut world, &root, "own", lease.clone(), 0);
    let other = open(&mut world, &root, "other", lease, 0);
    let free = open(&mut world, &root, "free", spec(), 0);
    let inside = world.core.caller_of(world.instances(own)[0]).unwrap();
    let nested = open(&mut world, &inside, "nested", spec(), 0);
    assert_eq!(
        [own, nested, other, free].map(|number| world.core.is_visible(&inside, number)),
        [true, true, false, false]
    );
    assert_eq!(
        world.core.open_session_info(nested).unwrap().spec.isolation,
        Isolation::Sandbox
    );
    let refusals = [
        world
            .core
            .create_session(
                1,
                &inside,
                "online",
                SessionSpec {
                    network: true,
                    ..spec()
                },
            )
            .map(drop),
        world.core.create_session(1, &inside, "@a/s", spec()).map(drop),
        world
            .core
            .register_application(1, &inside, "new", Default::default(), None),
        world
            .core
            .update_application(1, &inside, "app", Default::default()),
        inside.must_be_administrator(),
    ];
    assert_eq!(
        refusals.map(|refusal| refusal.unwrap_err().code),
        [ErrorCode::PermissionDenied; 5]
    );
}

fn with_quota(quota: &str) -> (World, Caller) {
    let policy = TenantPolicy {
        quota: Some(quota.parse().unwrap()),
        ..Default::default()
    };
    (world("cpu=6", &[("a", policy)]), Caller::of_tenant("a"))
}

#[test]
fn idle_instances_count_against_a_quota_of_memory() {
    let (mut world, a) = with_quota("cpu=4,mem=8g");
    let number = open(
        &mut world,
        &a,
        "s",
        SessionSpec {
            min_instances: 100,
            ..spec()
        },
        0,
    );
    assert_eq!(world.instances(number).len(), 8);
}

#[test]
fn no_worker_is_asked_for_beyond_a_quota() {
    let (mut world, a) = with_quota("cpu=10,mem=64g");
    for id in ["1", "2"] {
        open(&mut world, &a, id, spec(), 500);
    }
    assert_eq!(
        world
            .core
            .unmet_demand()
            .iter()
            .map(|(_, count)| count)
            .sum::<u64>(),
        4
    );
}

#[test]
fn what_an_isolated_instance_opens_ends_with_its_session() {
    let mut world = world("cpu=4", &[]);
    let root = Caller::administrator();
    let kept_warm = SessionSpec {
        isolation: Isolation::Sandbox,
        min_instances: 1,
        ..spec()
    };
    let mut family = Vec::new();
    let mut callers = vec![root.clone()];
    for id in ["parent", "child", "grandchild"] {
        let number = open(&mut world, callers.last().unwrap(), id, kept_warm.clone(), 0);
        callers.push(world.core.caller_of(world.instances(number)[0]).unwrap());
        family.push(number);
    }
    let urgent = world.core.create_session(
        1,
        &callers[1],
        "urgent",
        SessionSpec {
            priority: 1,
            ..spec()
        },
    );
    assert_eq!(urgent.unwrap_err().code, ErrorCode::PermissionDenied);
    let bystander = open(&mut world, &root, "bystander", spec(), 0);

    world.core.close_session(world.now, family[0], true).unwrap();
    assert_eq!(world.core.open_sessions().collect::<Vec<_>>(), [bystander]);
    let late = world.core.create_session(1, &callers[1], "late", spec());
    assert_eq!(late.unwrap_err().code, ErrorCode::SessionClosed);
}

#[test]
fn a_tenant_s_open_sessions_are_bounded() {
    let (mut world, a) = with_quota("cpu=1");
    let heavy = SessionSpec {
        common_data: Some(vec![0; MAX_PAYLOAD].into()),
        ..spec()
    };
    let mut create = |caller, id: usize| {
        world
            .core
            .create_session(1, caller, &id.to_string(), heavy.clone())
    };
    assert!((0..64).all(|id| create(&a, id).is_ok()));
    assert_eq!(create(&a, 64).unwrap_err().code, ErrorCode::TooLarge);
    assert!(create(&Caller::of_tenant("b"), 0).is_ok());
}

#[test]
fn a_tighter_policy_holds_for_the_sessions_that_a_restart_finds_open() {
    let strict = TenantPolicy {
        isolation: Isolation::Microvm,
        network: false,
        ..Default::default()
    };
    let spec = SessionSpec {
        isolation: Isolation::Sandbox,
        network: true,
        ..SessionSpec::new("@a/app")
    };
    let info = SessionInfo {
        number: SessionNumber(1),
        id: "@a/s".into(),
        spec,
        ..Default::default()
    };
    let snapshot = Snapshot {
        applications: vec![Application {
            name: "@a/app".into(),
            ..Default::default()
        }],
        sessions: vec![RecoveredSession {
            info,
            unfinished: Vec::new(),
        }],
        ..Default::default()
    };
    let core = Cluster::recover(
        1,
        Settings {
            other_tenants: strict,
            ..Default::default()
        },
        snapshot,
    );
    let spec = core.open_session_info(SessionNumber(1)).unwrap().spec;
    assert_eq!((spec.isolation, spec.network), (Isolation::Microvm, false));
}

#[test]
fn forgetting_a_session_never_names_its_application_s_package() {
    let mut world = world("cpu=1", &[]);
    let root = Caller::administrator();
    let orphaned = ["pkg", "*", "plain"].map(|id| {
        let number = open(&mut world, &root, id, spec(), 0);
        world.core.close_session(world.now, number, true).unwrap();
        world.core.forget_oldest_session();
        world
            .core
            .take_effects()
            .notices
            .iter()
            .any(|notice| matches!(notice, Notice::Orphaned { .. }))
    });
    assert_eq!(orphaned, [false, false, true]);
}
