# Deliberate sharing, as the first release let people write it. An id that has "same" must get no finding.
accounts:
  - {id: north}
  - {id: south}
  - {id: east}

principals:
  - {id: north-app, account_id: north, principal_type: service}
  - {id: north-ops, account_id: north, principal_type: group}
  - {id: north-member, account_id: north, principal_type: service, groups: [north-ops]}
  - {id: north-watched, account_id: north, principal_type: service}
  - {id: north-vm, account_id: north, principal_type: runtime, attributes: {image: "MEASUREMENT"}}
  - {id: south-app, account_id: south, principal_type: service, project: ml}
  - {id: south-vm, account_id: south, principal_type: runtime}
  - {id: south-asserter, account_id: south, principal_type: service}
  - {id: south-broker, account_id: south, principal_type: service}
  - {id: east-app, account_id: east, principal_type: service}

reference_sets:
  - id: firmware
    account_id: north
    releases:
      - {name: v1, claims: {measurement: "MEASUREMENT"}}
  - id: same-images
    account_id: north
    releases:
      - {name: v1, claims: {measurement: "MEASUREMENT", init_data: "MEASUREMENT"}}

roles:
  - id: by-project
    account_id: north
    trust_policy: principal.project == "ml"
    access_policy: &keys {statements: [{effect: Allow, actions: ["kbs:GetKey"]}]}
  - id: by-id
    account_id: north
    trust_policy: principal.id == "east-app"
    access_policy: *keys
  - id: by-free-id
    account_id: north
    trust_policy: principal.id in ["north-app", "successor"]
    access_policy: *keys
  - id: by-attribute
    trust_policy: env.measurement == principal.attributes.image && env.tdx.rtmr1 == "MEASUREMENT"
    access_policy: *keys
    accept_risks: [simulated]
  - id: by-hex
    account_id: north
    trust_policy: principal.account == "north" && int(env.tdx.td_attributes) >= 0
    access_policy: *keys
    accept_risks: [simulated]
  - id: assumed-admin
    account_id: north
    trust_policy: principal.id == "north-app"
    access_policy: {statements: [{effect: Allow, actions: ["iam:*"]}]}
  - id: same-assumed-reader
    account_id: north
    trust_policy: principal.id == "north-app"
    access_policy: {statements: [{effect: Allow, actions: ["iam:Get*"]}]}
  - id: same-south-guest
    account_id: south
    trust_policy: principal.account == "south" && env.measurement == "MEASUREMENT"
    access_policy: {statements: [{effect: Allow, actions: ["kbs:GetKey", "secret:Get"]}]}
    accept_risks: [simulated, asserted, unpinned]
  - id: same-south-for-north
    account_id: south
    trust_policy: principal.account == "north"
    access_policy: {statements: [{effect: Allow, resources: ["arn:trustee::north:kbs/key/via-role"]}]}
  - id: same-south-keys
    account_id: south
    access_policy: *keys
  - id: same-north-keys
    account_id: north
    access_policy: *keys
  - id: same-north-denies
    account_id: north
    access_policy: {statements: [{effect: Deny, actions: ["kbs:GetKey"]}]}
    accept_risks: [simulated]

resources:
  - arn: arn:trustee::north:kbs/key/by-action
    policy: {statements: [{effect: Allow, actions: ["kbs:GetKey"]}]}
    accept_risks: [simulated, unfresh]
  - arn: arn:trustee::north:kbs/key/by-prefix
    policy: principal.account startsWith "so"
    accept_risks: [simulated, unfresh]
  - arn: arn:trustee::north:kbs/key/via-role
    policy: principal.account == "north"
    accept_risks: [unfresh]
  - arn: arn:trustee::north:kbs/key/asserted
    policy: principal.account == "south" && env.measurement == "MEASUREMENT"
    accept_risks: [asserted, unfresh, unpinned]
  - arn: arn:trustee::north:kbs/key/relayed
    policy: principal.account == "south"
  - arn: arn:trustee::north:db/shared
    policy: principal.account == "south"
    accept_risks: [simulated, unfresh]
  - arn: arn:trustee::north:db/same-private
  - arn: arn:trustee::north:kbs/key/same-named
    policy: principal.account == "east" && principal.type == "service"

bindings:
  - {id: to-east, principal_id: east-app, role_id: same-north-keys, scope: account/north}
  - {id: same-own, principal_id: north-watched, role_id: same-north-keys, scope: account/north}
  - {id: same-group, principal_id: north-ops, role_id: same-north-keys, scope: account/north}
  - {id: same-off, principal_id: south-app, role_id: same-north-keys, scope: account/north, enabled: false}
  - {id: same-asserter, principal_id: south-asserter, role_id: EnvAsserter, scope: account/south}
  - {id: same-broker, principal_id: south-broker, role_id: KeyBroker, scope: account/south}
  - id: when-approved
    principal_id: north-watched
    role_id: same-north-denies
    scope: account/north
    when: approved("same-images")
