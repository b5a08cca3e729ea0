# The new image counts from 1 March, and the old one until 8 March. The role never changes.
accounts:
  - id: shop
principals:
  - {id: shop-vm, account_id: shop, principal_type: runtime}
reference_sets:
  - id: search
    account_id: shop
    releases:
      - name: v7
        expires_at: 2027-03-08T00:00:00Z
        claims: &old
          tee_type: TDX
          measurement: a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1
          tdx.rtmr1: b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2b2
      - name: v8
        not_before: 2027-03-01T00:00:00Z
        claims: &new
          tee_type: TDX
          measurement: a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1a1
          tdx.rtmr1: c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3c3
roles:
  - {id: shop-search, account_id: shop, trust_policy: approved("search"), access_policy: request.action == "kbs:GetKey"}

tests:
  - {name: the new image before its day, env: *new, time: "2027-02-28T12:00:00Z", expect: deny, principal: shop-vm, role: shop-search}
  - {name: the new image in that week, env: *new, time: "2027-03-04T12:00:00Z", expect: allow, principal: shop-vm, role: shop-search}
  - {name: the old image in that week, env: *old, time: "2027-03-04T12:00:00Z", expect: allow, principal: shop-vm, role: shop-search}
  - {name: the old image after it, env: *old, time: "2027-03-08T00:00:00Z", expect: deny, principal: shop-vm, role: shop-search}
