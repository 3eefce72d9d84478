# One container for each service. docs/deployment.md says how to make ./secrets and ./data.

x-service: &service
  # With no `image`, each service gets its own tag. Builds that share one tag race to write it.
  build: .
  user: "10001:10001"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s  # running queries get 20
  logging:
    driver: json-file
    options: {max-size: 16m, max-file: "4"}

x-environment: &environment
  APEX_HOST: 0.0.0.0
  APEX_HOME: /var/lib/apex
  APEX_SECRETS: /run/secrets
  # Calls between the services stay on the two internal networks.
  APEX_ALLOW_PLAINTEXT: "1"

x-health: &health
  interval: 15s
  timeout: 10s
  retries: 3
  start_period: 30s

services:
  translator:
    <<: *service
    command: [apex, serve, translator]
    environment:
      <<: *environment
      APEX_PORT: "50052"
      APEX_HOME: /tmp/apex
    secrets: [translator_token]
    networks: [plans]
    healthcheck:
      <<: *health
      test: [CMD, apex, health, --server, "127.0.0.1:50052"]

  data:
    <<: *service
    command: [apex, serve, data]
    environment:
      <<: *environment
      APEX_PORT: "50053"
      APEX_ALLOW: /data
    secrets: [data_token]
    networks: [rows]
    volumes:
      - ./data:/data:ro
      - tables:/var/lib/apex
    healthcheck:
      <<: *health
      test: [CMD, apex, health, --server, "127.0.0.1:50053"]

  analyzer:
    <<: *service
    command: [apex, serve, analyzer]
    environment:
      <<: *environment
      APEX_PORT: "50051"
      APEX_TRANSLATOR: translator:50052
      APEX_DATA: data:50053
      APEX_TLS_CERT: /run/secrets/tls_cert
      APEX_TLS_KEY: /run/secrets/tls_key
    secrets: [owner_token, translator_token, data_token, tls_cert, tls_key]
    networks: [analysts, plans, rows]
    ports: ["50051:50051"]
    volumes:
      - ledger:/var/lib/apex
    depends_on:
      translator: {condition: service_healthy}
      data: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, apex, health]

networks:
  analysts: {}
  plans: {internal: true}
  rows: {internal: true}

volumes:
  ledger: {}
  tables: {}

secrets:
  owner_token: {file: ./secrets/owner_token}
  translator_token: {file: ./secrets/translator_token}
  data_token: {file: ./secrets/data_token}
  tls_cert: {file: ./secrets/tls_cert}
  tls_key: {file: ./secrets/tls_key}
