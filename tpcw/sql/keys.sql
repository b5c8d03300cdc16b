ALTER TABLE country ADD PRIMARY KEY (co_id);
ALTER TABLE author ADD PRIMARY KEY (a_id);
ALTER TABLE address ADD PRIMARY KEY (addr_id), ADD FOREIGN KEY (addr_co_id) REFERENCES country;
ALTER TABLE customer ADD PRIMARY KEY (c_id), ADD UNIQUE (c_uname),
    ADD FOREIGN KEY (c_addr_id) REFERENCES address;
ALTER TABLE item ADD PRIMARY KEY (i_id), ADD FOREIGN KEY (i_a_id) REFERENCES author;
ALTER TABLE orders ADD PRIMARY KEY (o_id), ADD FOREIGN KEY (o_c_id) REFERENCES customer,
    ADD FOREIGN KEY (o_bill_addr_id) REFERENCES address,
    ADD FOREIGN KEY (o_ship_addr_id) REFERENCES address;
ALTER TABLE order_line ADD PRIMARY KEY (ol_o_id, ol_id), ADD FOREIGN KEY (ol_o_id) REFERENCES orders,
    ADD FOREIGN KEY (ol_i_id) REFERENCES item;
ALTER TABLE cc_xacts ADD PRIMARY KEY (cx_o_id), ADD FOREIGN KEY (cx_o_id) REFERENCES orders,
    ADD FOREIGN KEY (cx_co_id) REFERENCES country;
ALTER TABLE shopping_cart ADD PRIMARY KEY (sc_id), ADD FOREIGN KEY (sc_c_id) REFERENCES customer;
ALTER TABLE shopping_cart_line ADD PRIMARY KEY (scl_sc_id, scl_i_id),
    ADD FOREIGN KEY (scl_sc_id) REFERENCES shopping_cart, ADD FOREIGN KEY (scl_i_id) REFERENCES item;

CREATE INDEX ON address (addr_zip);
CREATE INDEX ON author (a_lname varchar_pattern_ops);
CREATE INDEX ON item (i_a_id);
CREATE INDEX ON item (i_subject, i_pub_date DESC, i_title);
CREATE INDEX ON item (i_subject, i_title);
CREATE INDEX ON orders (o_c_id, o_date);
CREATE INDEX ON orders (o_date);
CREATE INDEX ON order_line (ol_i_id);

SELECT setval('address_addr_id_seq', 2 * customers), setval('customer_c_id_seq', customers),
       setval('orders_o_id_seq', orders)
FROM scale;
