# Vouchsafe on etcd, with the proxy in front of your KBS, on one machine and without TLS. Set the four variables, then:
#   docker compose -f deploy/compose.yaml up --build
#   docker compose -f deploy/compose.yaml cp vouchsafe:/data/root.key .
x-vouchsafe: &vouchsafe
  image: vouchsafe
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  etcd:
    image: ${ETCD_IMAGE:?an image of etcd 3.4 or later, with etcd on its PATH}
    command:
      - etcd
      - --data-dir=/var/lib/etcd
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://etcd:2379
      - --auto-compaction-retention=1h
    restart: unless-stopped
    networks: [store]
    volumes: ["etcd:/var/lib/etcd"]

  vouchsafe:
    <<: *vouchsafe
    command: [serve, --plaintext]
    depends_on: [etcd]
    environment:
      VOUCHSAFE_STORE_BACKEND: etcd
      VOUCHSAFE_STORE_ENDPOINTS: http://etcd:2379
      VOUCHSAFE_CRYPTO_MASTER_PASSPHRASE: ${MASTER_PASSPHRASE:?12 characters or more}
    networks: [store, default]
    ports: ["127.0.0.1:8090:8090"]
    volumes: ["vouchsafe:/data"]

  # It lets guests in once the role and the principal "guest" exist, and BROKER_API_KEY is a key of a KeyBroker.
  kbs-proxy:
    <<: *vouchsafe
    command: [kbs-proxy, --plaintext, --listen=0.0.0.0:8091, "--upstream=${KBS_URL:?the URL of your KBS}", --role=guest, --principal=guest]
    depends_on: [vouchsafe]
    environment:
      VOUCHSAFE_URL: http://vouchsafe:8090
      VOUCHSAFE_API_KEY: ${BROKER_API_KEY:-}
    ports: ["127.0.0.1:8091:8091"]
    volumes: ["kbs-proxy:/data"]

networks:
  store: {internal: true}

volumes:
  etcd:
  vouchsafe:
  kbs-proxy:
