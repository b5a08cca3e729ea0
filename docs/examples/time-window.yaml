# A batch job gets its key only at night, Berlin time.
accounts:
  - id: bank
principals:
  - {id: bank-batch, account_id: bank, principal_type: service}
roles:
  - id: bank-ledger
    account_id: bank
    access_policy: request.action == "kbs:GetKey"
bindings:
  - id: bank-batch-at-night
    principal_id: bank-batch
    role_id: bank-ledger
    scope: arn:trustee::bank:kbs/key/ledger
    when: timeBetween("22:00", "06:00", "Europe/Berlin")

tests:
  - {name: at ten in winter, time: "2027-01-15T21:00:00Z", expect: allow, principal: bank-batch, action: "kbs:GetKey", resource: "arn:trustee::bank:kbs/key/ledger"}
  - {name: at noon, time: "2027-01-15T11:00:00Z", expect: deny, principal: bank-batch, action: "kbs:GetKey", resource: "arn:trustee::bank:kbs/key/ledger"}
  - {name: at six in summer, time: "2027-07-15T04:00:00Z", expect: deny, principal: bank-batch, action: "kbs:GetKey", resource: "arn:trustee::bank:kbs/key/ledger"}
