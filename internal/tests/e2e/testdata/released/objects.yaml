# Each kind of object that a manifest can declare, with each field that the first release has.
accounts:
  - id: north
    name: Nörth
    description: "two\nlines"
    labels: {team: ml}
    guardrails:
      statements:
        - {sid: NoDeleting, effect: Deny, actions: ["kbs:Delete"]}
  - id: south
reference_sets:
  - id: north-images
    name: images
    account_id: north
    releases:
      - name: current
        not_before: 2026-01-01T00:00:00Z
        expires_at: 2126-01-01T00:00:00Z
        claims:
          tee_type: [SNP, TDX]
          measurement: 121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212
      - name: retired
        revoked: true
        claims:
          measurement: 343434343434343434343434343434343434343434343434343434343434343434343434343434343434343434343434
      - name: leaked
        claims:
          measurement: 565656565656565656565656565656565656565656565656565656565656565656565656565656565656565656565656
principals:
  - {id: north-vm, account_id: north, principal_type: runtime, attributes: {big: 18446744073709551615, zone: z1}}
  - {id: north-ops, account_id: north, principal_type: group}
  - {id: north-app, account_id: north, principal_type: service, project: ml, groups: [north-ops]}
  - {id: north-gone, account_id: north, principal_type: service, enabled: false}
  - {id: bob, account_id: north, principal_type: human}
  - {id: carol, account_id: north, principal_type: human}
  - id: alice
    account_id: north
    principal_type: human
    identities: [{issuer: "https://login.example", subject: "248289761001"}]
  - {id: south-vm, account_id: south, principal_type: runtime}
roles:
  - id: north-reader
    account_id: north
    trust_policy: approved("images")
    access_policy:
      statements:
        - {sid: Models, effect: Allow, actions: ["kbs:*", "secret:Get"], when: resource.tags.tier == "modèle"}
        - {sid: Off, effect: Deny, enabled: false, not_before: "2026-01-01T00:00:00Z", expires_at: "2126-01-01T00:00:00Z"}
    accept_risks: [simulated]
    max_duration_seconds: 7200
    federated_audiences: [sts.amazonaws.com]
  - {id: north-proving, account_id: north, trust_policy: approved("images"), require_proof: true}
  - {id: north-secrets, account_id: north, access_policy: request.action == "secret:Get"}
  - id: south-reader
    account_id: south
    trust_policy: env.measurement == "121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212"
    access_policy: request.action == "kbs:GetKey"
    accept_risks: [simulated]
  # A system role, in the form of the original Trustee IAM.
  - id: original
    access_policy:
      version: "2025-01-01"
      statements:
        - {effect: Allow, actions: ["kbs:GetKey"], conditions: [{operator: stringEquals, key: principal.accountId, values: [north]}]}
resources:
  - {arn: "arn:trustee::north:kbs/key/model", project: ml, tags: {tier: modèle}, attributes: {size: 7}}
  - {arn: "arn:trustee::north:kbs/key/shared", policy: principal.account == "south", accept_risks: [simulated]}
  - {arn: "arn:trustee::north:db/password", tags: {tier: modèle}}
bindings:
  - {id: alice-admin, principal_id: alice, role_id: AccountAdmin, scope: account/north}
  - {id: app-original, principal_id: north-app, role_id: original, scope: account/north/project/ml}
  - {id: bob-off, principal_id: bob, role_id: AccountAdmin, scope: account/north, enabled: false}
  - id: ops-secrets
    principal_id: north-ops
    role_id: north-secrets
    scope: arn:trustee::north:db/password
    when: principal.project == "ml"
    expires_at: 2126-01-01T00:00:00Z
