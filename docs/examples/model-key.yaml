# One image gets one key.
accounts:
  - id: acme
principals:
  - {id: acme-vm, account_id: acme, principal_type: runtime}
reference_sets:
  - id: inference
    account_id: acme
    releases:
      - name: v1
        claims: &inference
          tee_type: SNP
          measurement: a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1
roles:
  - id: acme-inference
    account_id: acme
    trust_policy: approved("inference")
    access_policy:
      statements:
        - {sid: ModelKeys, effect: Allow, actions: ["kbs:GetKey"], when: resource.tags.tier == "model"}
resources:
  - {arn: "arn:trustee::acme:kbs/key/model", tags: {tier: model}}

tests:
  - name: the image gets the model's key
    principal: acme-vm
    role: acme-inference
    env: *inference
    action: kbs:GetKey
    resource: arn:trustee::acme:kbs/key/model
    expect: allow
  - name: and no other key
    principal: acme-vm
    role: acme-inference
    env: *inference
    action: kbs:GetKey
    resource: arn:trustee::acme:kbs/key/payroll
    expect: deny
    code: access_denied
  - name: its host must not be able to debug it
    principal: acme-vm
    role: acme-inference
    env:
      tee_type: SNP
      measurement: a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1
      risks: [debug]
    expect: deny
    code: risk_not_accepted
