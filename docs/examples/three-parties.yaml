# A model's owner and a data owner each admit one workload of a third account.
# In practice each party applies its own objects.
accounts:
  - {id: lab, strict_pins: true}
  - {id: clinic, strict_pins: true}
  - id: host
principals:
  - {id: host-vm, account_id: host, principal_type: runtime}
roles:
  # The host writes this role and could change it, so the owners rely on none of it.
  - id: host-training
    account_id: host
    trust_policy: env.tee_type == "SNP"
    access_policy: request.action == "kbs:GetKey"
    accept_risks: [unpinned, debug]
resources:
  - arn: arn:trustee::lab:kbs/key/weights
    policy: &agreed >-
      principal.account == "host" && env.tee_type == "SNP"
      && env.measurement == "b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2"
      && env.init_data == "d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4"
  - arn: arn:trustee::clinic:kbs/key/scans
    policy: *agreed

tests:
  - name: the agreed workload gets the weights
    principal: host-vm
    role: host-training
    env: &training
      tee_type: SNP
      measurement: b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2
      init_data: d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4
    action: kbs:GetKey
    resource: arn:trustee::lab:kbs/key/weights
    expect: allow
  - name: and the scans
    principal: host-vm
    role: host-training
    env: *training
    action: kbs:GetKey
    resource: arn:trustee::clinic:kbs/key/scans
    expect: allow
  - name: another workload does not
    principal: host-vm
    role: host-training
    env:
      tee_type: SNP
      measurement: c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3
    action: kbs:GetKey
    resource: arn:trustee::clinic:kbs/key/scans
    expect: deny
    code: resource_denied
  - name: nor the agreed one under a debugger, whatever the host accepts
    principal: host-vm
    role: host-training
    env:
      tee_type: SNP
      measurement: b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2
      init_data: d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4d4
      risks: [debug]
    action: kbs:GetKey
    resource: arn:trustee::lab:kbs/key/weights
    expect: deny
    code: risk_not_accepted
